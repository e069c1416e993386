"""Neural video representations in JAX and Flax."""
