"""From each step of a flat program to the nodes of a graph."""
