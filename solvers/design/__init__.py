"""What all design problems share: the planner's rules, the drivers' response, one judge and one driver."""
