hidden: [12]
