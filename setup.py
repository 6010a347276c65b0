"""The packages, which setup.cfg cannot find by itself, since the shipped models live outside `dynopt`."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["dynopt", "dynopt.*"]), "dynopt.models"],
    package_dir={"dynopt": "dynopt", "dynopt.models": "models"},
)
