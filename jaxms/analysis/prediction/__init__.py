"""What comes next, and how well is each date predicted?"""
