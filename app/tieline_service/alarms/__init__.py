"""The life of alarms, the fleet's events, notifications, and the record of who did what.

a plant's log -> follower.py -> lifecycle.py -> journal.py -> notifier.py -> receivers.py
                 an operator -> service.py ----^          `-> pages.py -> the routes
"""
