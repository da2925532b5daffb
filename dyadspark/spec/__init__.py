"""What the user asks for, and the columns of the answer. No engine and no statistics."""
