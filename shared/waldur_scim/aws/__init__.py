"""SSM, Secrets Manager, SQS, DynamoDB and CloudWatch behind the interfaces of `sync`."""
