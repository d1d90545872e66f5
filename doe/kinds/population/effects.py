from ..common.effects import with_effects as with_effects
