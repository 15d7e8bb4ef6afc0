"""The paper's discretisation, and our robust one."""
