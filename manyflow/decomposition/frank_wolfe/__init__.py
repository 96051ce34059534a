"""The Frank-Wolfe family: spaces, directions, steps and masters, each written once."""
