"""Time tags: the engine that counts them, and the formats in which devices and files hold them."""
