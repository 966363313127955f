"""Independent solvers that the library is compared with. None of them imports it."""
