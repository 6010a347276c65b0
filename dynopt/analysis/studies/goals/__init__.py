"""What `tune` can aim for. A goal is a function from a `Request` to a `Best`, listed in `tune.GOALS`."""
