"""Running and compiling graphs: the only place that touches an inner interface of a library."""
