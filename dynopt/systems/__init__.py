"""The System interface, its three kinds (flows, maps and searches), and the results of running them."""
