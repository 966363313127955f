"""The `gdsoc` command. A command imports JAX only when it runs."""
