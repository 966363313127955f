"""One interval and a whole batch, with their meshes and derivatives."""
