"""How do shocks spread?"""
