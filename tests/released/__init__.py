"""What version 0.1.0 offered and stored, and the code that recorded it."""
