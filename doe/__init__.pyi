from .routes.travel import Tour as Tour
from .routes.travel import Travel as Travel
from .routes.travel import tour as tour
