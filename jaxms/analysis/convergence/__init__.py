"""Can the draws be trusted?"""
