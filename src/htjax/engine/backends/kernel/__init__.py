"""One generated kernel in which each draw takes its own steps, compiled by Warp."""
