"""The numerical engine of the area-level models.

A model lists its variance ``parameters`` and says what covariance they give its effects. Given
those, ``linear`` solves a normal model exactly, and ``marginal`` any other of independent domains.
``inference`` maximises over the parameters, or integrates over them to give a ``mixture``.
"""
