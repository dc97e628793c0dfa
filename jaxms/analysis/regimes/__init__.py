"""When did each regime hold, and for how long?"""
