"""What a scanner is made of: fields, coils, receiver, and what moves the focus."""
