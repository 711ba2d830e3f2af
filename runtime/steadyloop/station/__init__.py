"""What the service process knows of the running loops, and the commands that change them."""
