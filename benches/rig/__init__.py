"""What the benchmarks share: servers, tokens, sanctions lists and the load generator."""
