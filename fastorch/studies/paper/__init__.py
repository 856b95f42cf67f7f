"""The paper's result figures as studies, and the tests of its claims."""
