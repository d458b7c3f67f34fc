from ._flash import flash as flash
