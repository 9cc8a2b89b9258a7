"""Guesses for files as people save them: encodings, delimiters, headers, names and numbers.

The user's options come first, and then what the file declares. The rest is guessed, and stated in a
notice. Where two readings are both likely, the file is refused with the options that choose one.
"""
