"""The plant document, its checks and the plant that it describes."""

from tieline.plant.document import PlantDocument
from tieline.plant.plant import Plant

__all__ = ["Plant", "PlantDocument"]
