"""The vector toolkit: SIMD values, and arithmetic and memory for them."""
