"""A lead's rates and Lamb shifts, and the integrals over its band."""
