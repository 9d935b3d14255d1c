"""Who may connect: invites, enrolled devices and revocations.

May import none of the origin's other folders.
"""
