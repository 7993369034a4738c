"""Several variables in time or space: one leading angle, and each other given an angle.

The joint law is f(lead) · ∏ f(variable | its leader), and each factor is a ready model. The terms:

- The *lead* is the first variable, which is an angle.
- A *link* models a variable, the *follower*, given an angle, its *leader*. A speed's leader is
  always the lead.
- A link's *response* is what its ready model is fitted to: the speed itself, or an angle's
  departure from its trend.
- A speed is *untied* if its law varies with the direction, and yet from one reading to the next it
  does not follow the vane. It is then predicted from its own neighbours alone.
- A direction is *paced* if it wanders faster after light wind.

docs/vectors.md describes the model.
"""
