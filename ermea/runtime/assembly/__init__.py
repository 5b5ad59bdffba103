"""From a system and a kernel to the generator K on a kept space."""
