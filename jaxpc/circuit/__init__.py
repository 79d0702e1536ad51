"""The circuit pytree, its layers and leaves, and its view as sum and product nodes."""
