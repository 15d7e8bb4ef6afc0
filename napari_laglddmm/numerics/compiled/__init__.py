"""How a kernel is compiled, and how it runs on several threads."""
