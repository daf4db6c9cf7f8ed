"""What held a transfer back. Rules only: nothing here is fitted.

spells   a block's samples -> how its time was spent, and how long its packets queued
rules    those measures -> a cause for each block, and one for each row
"""
