"""What has nothing to do with demand: array types, compilation, threads, clusters and size limits."""
