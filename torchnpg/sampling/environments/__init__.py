"""The interface to Gymnasium environments. Nothing outside this folder depends on their details."""
