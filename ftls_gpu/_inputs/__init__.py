"""The door: whatever users pass becomes plain matrices, an error model, and the way back to the user's library.

`door` has the entrances, and the other files are its parts. Nothing below this folder knows of frames, labels, lists or
DLPack, and data that has passed never comes back.
"""
