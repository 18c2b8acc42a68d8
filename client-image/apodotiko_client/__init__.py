"""The client function: trains and evaluates a task on the data that it holds.

It has two parts. The *agent* takes requests, holds the URLs, and encodes and uploads results; it needs no torch. The
*trainer* turns a `Job` into a `Product`, and sees no URL. `agent.function` joins them in one process, for an owner who
is also the coordinator. `site` keeps them apart, for one who is not.
"""
