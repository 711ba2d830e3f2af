"""What a user would have without steadyloop, and what the kernel can do at best."""
