"""The compiler from variants and models to NumPy modules. `compiler.py` names its stages."""

from ermea.codegen.cache import compile_variant, load_source, variant_source

__all__ = ["compile_variant", "load_source", "variant_source"]
