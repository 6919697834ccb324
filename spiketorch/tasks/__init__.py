"""The `Task` that training takes, and the tasks on target trains: logic and spike mapping."""
