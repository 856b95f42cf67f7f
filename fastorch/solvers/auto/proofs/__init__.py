"""The problems for which `auto` can prove a global optimum, one module each."""
