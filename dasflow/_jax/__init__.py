"""JAX plumbing: compiling, tracing, loops, trees and devices. No statistics."""
