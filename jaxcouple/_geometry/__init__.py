"""The two regularisers, each as a plan, a dual value and Newton weights of the potentials."""
