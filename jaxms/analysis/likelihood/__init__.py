"""How likely are the data, at given parameters, at the best ones, and over the prior?"""
