hidden: [80]
