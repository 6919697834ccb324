hidden: []
bank_size: 10
