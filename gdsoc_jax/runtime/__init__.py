"""How work runs: compiling once, spreading chunks over cores and devices, progress, size limits."""
