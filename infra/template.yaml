AWSTemplateFormatVersion: "2010-09-09"
Transform: AWS::Serverless-2016-10-31
Description: Keeps SSH entitlements in a SCIM v2 service in step with Waldur.

# The settings live in SSM under /waldur-scim/<stack>/ and are not resources of this template, and
# the credentials are created empty. A deploy therefore never resets what an operator has set.
#
# Each finding of checkov 3.4.5 has its reason beside the resource. None of the resources takes a
# customer managed key, because key policies cannot be tested without an AWS account.

Parameters:
  AlarmEmail:
    Type: String
    Default: ""
    Description: An address to subscribe to the alarm topic.
  SubnetIds:
    Type: CommaDelimitedList
    Default: ""
    Description: Private subnets for the functions that call Waldur or SCIM. Empty for no VPC.
  SecurityGroupIds:
    Type: CommaDelimitedList
    Default: ""
    Description: Security groups for those functions. Required with SubnetIds.
  PermissionsBoundaryArn:
    Type: String
    Default: ""
    AllowedPattern: ^(arn:[a-z-]+:iam::(\d{12}|aws):policy/.+)?$
    ConstraintDescription: must be the ARN of an IAM managed policy, or empty
    Description: A managed policy to set as the permissions boundary of every role. Empty for none.
  LogRetentionDays:
    Type: Number
    Default: 90
    AllowedValues: [7, 14, 30, 60, 90, 180, 365, 400, 731, 1827, 3653]
    Description: How long logs are kept.
  ApiAccessLogs:
    Type: String
    Default: "false"
    AllowedValues: ["true", "false"]
    Description: Needs API Gateway's CloudWatch role to be set in this account and region.
  HourlySchedule:
    Type: String
    Default: rate(1 hour)
    Description: When the reconciler runs. The alarms expect at least once an hour.
  DailySchedule:
    Type: String
    Default: cron(30 2 * * ? *)
    Description: When the full sync runs, in UTC.
  Poll:
    Type: String
    Default: "true"
    AllowedValues: ["true", "false"]
    Description: Whether to ask Waldur each minute for the changes that no webhook told of.
  SettingsCacheSeconds:
    Type: Number
    Default: 30
    MinValue: 0
    MaxValue: 60
    Description: How long a function keeps the settings before it reads them again.
  RetrySeconds:
    Type: Number
    Default: 15
    MinValue: 0
    MaxValue: 60
    Description: The wait before a failed message's second try. It doubles for each later one.

Conditions:
  InVpc: !Not [!Equals [!Select [0, !Ref SubnetIds], ""]]
  HasBoundary: !Not [!Equals [!Ref PermissionsBoundaryArn, ""]]
  HasAlarmEmail: !Not [!Equals [!Ref AlarmEmail, ""]]
  Polls: !Equals [!Ref Poll, "true"]
  HasAccessLogs: !Equals [!Ref ApiAccessLogs, "true"]

Globals:
  Function:
    Runtime: python3.13
    Architectures: [arm64]
    CodeUri: ..
    MemorySize: 1024
    Timeout: 60
    Environment:
      Variables:
        WALDUR_SCIM_RESOURCES: !Sub >-
          {"stack": "${AWS::StackName}",
          "users_table": "${UsersTable}", "audit_table": "${AuditTable}", "runs_table": "${RunsTable}",
          "role_queue": "${RoleQueue}", "role_dead_letters": "${RoleDeadLetters}",
          "bulk_queue": "${BulkQueue}", "bulk_dead_letters": "${BulkDeadLetters}",
          "cache_seconds": ${SettingsCacheSeconds}, "retry_seconds": ${RetrySeconds}}
        # Apart, because the first release's command line refuses an unknown key in the JSON.
        WALDUR_SCIM_REMOVAL_QUEUE: !Ref RemovalQueue

Resources:
  # ---- Secrets

  ScimApiKey:
    Type: AWS::SecretsManager::Secret
    # checkov:skip=CKV_AWS_149:AWS's own key encrypts it, and IAM decides who reads it.
    Properties:
      Name: !Sub waldur-scim/${AWS::StackName}/SCIM_API_KEY
      Description: The SCIM service's key.

  WaldurApiToken:
    Type: AWS::SecretsManager::Secret
    # checkov:skip=CKV_AWS_149:AWS's own key encrypts it, and IAM decides who reads it.
    Properties:
      Name: !Sub waldur-scim/${AWS::StackName}/WALDUR_API_TOKEN
      Description: The token of a Waldur support or staff account.

  ScimClientKey:
    Type: AWS::SecretsManager::Secret
    # checkov:skip=CKV_AWS_149:AWS's own key encrypts it, and IAM decides who reads it.
    Properties:
      Name: !Sub waldur-scim/${AWS::StackName}/SCIM_CLIENT_KEY
      Description: The key of SCIM_CLIENT_CERT, if that is set.

  WaldurClientKey:
    Type: AWS::SecretsManager::Secret
    # checkov:skip=CKV_AWS_149:AWS's own key encrypts it, and IAM decides who reads it.
    Properties:
      Name: !Sub waldur-scim/${AWS::StackName}/WALDUR_CLIENT_KEY
      Description: The key of WALDUR_CLIENT_CERT, if that is set.

  WebhookSecret:
    Type: AWS::SecretsManager::Secret
    # checkov:skip=CKV_AWS_149:AWS's own key encrypts it, and IAM decides who reads it.
    Properties:
      # Editing any property here may generate a new value and break the registered URL.
      Name: !Sub waldur-scim/${AWS::StackName}/WEBHOOK_SECRET
      GenerateSecretString:
        PasswordLength: 40
        # Without these two, AWS demands a punctuation mark and fails the deploy.
        ExcludePunctuation: true
        RequireEachIncludedType: false
        # This repeats ExcludePunctuation. Removing it would give existing stacks a new secret.
        ExcludeCharacters: "!\"#$%&'()*+,-./:;<=>?@[\\]^_`{|}~"

  # ---- Tables

  UsersTable:
    Type: AWS::DynamoDB::Table
    # checkov:skip=CKV_AWS_119:AWS's own KMS key encrypts it.
    Properties:
      BillingMode: PAY_PER_REQUEST
      AttributeDefinitions:
        - {AttributeName: user, AttributeType: S}
        - {AttributeName: due, AttributeType: S}
        - {AttributeName: due_at, AttributeType: "N"}
      KeySchema:
        - {AttributeName: user, KeyType: HASH}
      GlobalSecondaryIndexes:
        - IndexName: due
          KeySchema:
            - {AttributeName: due, KeyType: HASH}
            - {AttributeName: due_at, KeyType: RANGE}
          Projection: {ProjectionType: KEYS_ONLY}
      TimeToLiveSpecification: {AttributeName: expires_at, Enabled: true}
      PointInTimeRecoverySpecification: {PointInTimeRecoveryEnabled: true}
      SSESpecification: {SSEEnabled: true}

  AuditTable:
    Type: AWS::DynamoDB::Table
    # checkov:skip=CKV_AWS_119:AWS's own KMS key encrypts it.
    # The trail outlives the stack, unless the first deploy fails.
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      BillingMode: PAY_PER_REQUEST
      AttributeDefinitions:
        - {AttributeName: user, AttributeType: S}
        - {AttributeName: id, AttributeType: S}
        - {AttributeName: username, AttributeType: S}
      KeySchema:
        - {AttributeName: user, KeyType: HASH}
        - {AttributeName: id, KeyType: RANGE}
      GlobalSecondaryIndexes:
        - IndexName: username
          KeySchema:
            - {AttributeName: username, KeyType: HASH}
          Projection: {ProjectionType: KEYS_ONLY}
      TimeToLiveSpecification: {AttributeName: expires_at, Enabled: true}
      PointInTimeRecoverySpecification: {PointInTimeRecoveryEnabled: true}
      SSESpecification: {SSEEnabled: true}

  RunsTable:
    Type: AWS::DynamoDB::Table
    # checkov:skip=CKV_AWS_119:AWS's own KMS key encrypts it.
    Properties:
      BillingMode: PAY_PER_REQUEST
      AttributeDefinitions:
        - {AttributeName: kind, AttributeType: S}
        - {AttributeName: id, AttributeType: S}
      KeySchema:
        - {AttributeName: kind, KeyType: HASH}
        - {AttributeName: id, KeyType: RANGE}
      TimeToLiveSpecification: {AttributeName: expires_at, Enabled: true}
      PointInTimeRecoverySpecification: {PointInTimeRecoveryEnabled: true}
      SSESpecification: {SSEEnabled: true}

  # ---- Queues. The visibility timeout is six times the consumer's timeout, as AWS advises.

  RoleQueue:
    Type: AWS::SQS::Queue
    # checkov:skip=CKV_AWS_27:SqsManagedSseEnabled encrypts it.
    Properties:
      SqsManagedSseEnabled: true
      VisibilityTimeout: 360
      RedrivePolicy:
        deadLetterTargetArn: !GetAtt RoleDeadLetters.Arn
        maxReceiveCount: 5

  RoleDeadLetters:
    Type: AWS::SQS::Queue
    # checkov:skip=CKV_AWS_27:SqsManagedSseEnabled encrypts it.
    Properties:
      SqsManagedSseEnabled: true
      MessageRetentionPeriod: 1209600

  BulkQueue:
    Type: AWS::SQS::Queue
    # checkov:skip=CKV_AWS_27:SqsManagedSseEnabled encrypts it.
    Properties:
      SqsManagedSseEnabled: true
      VisibilityTimeout: 360
      RedrivePolicy:
        deadLetterTargetArn: !GetAtt BulkDeadLetters.Arn
        maxReceiveCount: 5

  # So that a named leaver never waits behind grants or a mass removal.
  RemovalQueue:
    Type: AWS::SQS::Queue
    # checkov:skip=CKV_AWS_27:SqsManagedSseEnabled encrypts it.
    Properties:
      SqsManagedSseEnabled: true
      VisibilityTimeout: 360
      RedrivePolicy:
        deadLetterTargetArn: !GetAtt BulkDeadLetters.Arn
        maxReceiveCount: 5

  BulkDeadLetters:
    Type: AWS::SQS::Queue
    # checkov:skip=CKV_AWS_27:SqsManagedSseEnabled encrypts it.
    Properties:
      SqsManagedSseEnabled: true
      MessageRetentionPeriod: 1209600

  # ---- TLS only. The role queue gets no policy: a queue has only one, and its senders own that.

  RemovalQueuePolicy:
    Type: AWS::SQS::QueuePolicy
    Properties:
      Queues: [!Ref RemovalQueue]
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Deny
            Principal: "*"
            Action: sqs:*
            Resource: !GetAtt RemovalQueue.Arn
            Condition: {Bool: {"aws:SecureTransport": "false"}}

  BulkQueuePolicy:
    Type: AWS::SQS::QueuePolicy
    Properties:
      Queues: [!Ref BulkQueue]
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Deny
            Principal: "*"
            Action: sqs:*
            Resource: !GetAtt BulkQueue.Arn
            Condition: {Bool: {"aws:SecureTransport": "false"}}

  RoleDeadLettersPolicy:
    Type: AWS::SQS::QueuePolicy
    Properties:
      Queues: [!Ref RoleDeadLetters]
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Deny
            Principal: "*"
            Action: sqs:*
            Resource: !GetAtt RoleDeadLetters.Arn
            Condition: {Bool: {"aws:SecureTransport": "false"}}

  BulkDeadLettersPolicy:
    Type: AWS::SQS::QueuePolicy
    Properties:
      Queues: [!Ref BulkDeadLetters]
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Deny
            Principal: "*"
            Action: sqs:*
            Resource: !GetAtt BulkDeadLetters.Arn
            Condition: {Bool: {"aws:SecureTransport": "false"}}

  # ---- Permissions that several functions' roles share

  ReadSettings:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: [ssm:GetParameters, ssm:GetParametersByPath]
            Resource:
              - !Sub arn:${AWS::Partition}:ssm:${AWS::Region}:${AWS::AccountId}:parameter/waldur-scim/${AWS::StackName}
              - !Sub arn:${AWS::Partition}:ssm:${AWS::Region}:${AWS::AccountId}:parameter/waldur-scim/${AWS::StackName}/*
          - Effect: Allow
            Action: secretsmanager:GetSecretValue
            Resource:
              - !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:waldur-scim/${AWS::StackName}/SCIM_API_KEY-??????
              - !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:waldur-scim/${AWS::StackName}/WALDUR_API_TOKEN-??????
              - !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:waldur-scim/${AWS::StackName}/SCIM_CLIENT_KEY-??????
              - !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:waldur-scim/${AWS::StackName}/WALDUR_CLIENT_KEY-??????

  KeepRuns:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action:
              - dynamodb:BatchGetItem
              - dynamodb:BatchWriteItem
              - dynamodb:DeleteItem
              - dynamodb:GetItem
              - dynamodb:PutItem
              - dynamodb:Query
            Resource: !GetAtt RunsTable.Arn

  SyncUsers:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: [dynamodb:BatchGetItem, dynamodb:GetItem, dynamodb:PutItem, dynamodb:UpdateItem]
            Resource: !GetAtt UsersTable.Arn
          - Effect: Allow
            Action: [dynamodb:BatchWriteItem, dynamodb:PutItem]
            Resource: !GetAtt AuditTable.Arn

  # AWS's own policy for a function in a VPC also allows writing to every log group in the account.
  UseVpc:
    Type: AWS::IAM::ManagedPolicy
    # checkov:skip=CKV_AWS_111:Lambda needs these on "*", and the function's code is denied them.
    Condition: InVpc
    Properties:
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          # The Lambda service makes these calls with the function's role, and needs them on "*".
          - Effect: Allow
            Action:
              - ec2:AssignPrivateIpAddresses
              - ec2:CreateNetworkInterface
              - ec2:DeleteNetworkInterface
              - ec2:DescribeNetworkInterfaces
              - ec2:DescribeSubnets
              - ec2:UnassignPrivateIpAddresses
            Resource: "*"
          # Only calls from the function's own code have this key.
          - Effect: Deny
            Action: ec2:*
            Resource: "*"
            Condition: {ArnLike: {"lambda:SourceFunctionArn": !Sub "arn:${AWS::Partition}:lambda:*:*:function:*"}}

  # ---- Roles. Those that SAM generates would reach every queue and log group in the account.

  SyncUserRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - {Effect: Allow, Action: sts:AssumeRole, Principal: {Service: lambda.amazonaws.com}}
      PermissionsBoundary: !If [HasBoundary, !Ref PermissionsBoundaryArn, !Ref AWS::NoValue]
      ManagedPolicyArns:
        - !Ref ReadSettings
        - !Ref KeepRuns
        - !Ref SyncUsers
        - !If [InVpc, !Ref UseVpc, !Ref AWS::NoValue]
      Policies:
        - PolicyName: own
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: [logs:CreateLogStream, logs:PutLogEvents]
                Resource: !GetAtt SyncUserLogs.Arn
              - Effect: Allow
                Action: sqs:SendMessage
                Resource: !GetAtt RoleQueue.Arn

  SyncBatchRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - {Effect: Allow, Action: sts:AssumeRole, Principal: {Service: lambda.amazonaws.com}}
      PermissionsBoundary: !If [HasBoundary, !Ref PermissionsBoundaryArn, !Ref AWS::NoValue]
      ManagedPolicyArns:
        - !Ref ReadSettings
        - !Ref KeepRuns
        - !Ref SyncUsers
        - !If [InVpc, !Ref UseVpc, !Ref AWS::NoValue]
      Policies:
        - PolicyName: own
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: [logs:CreateLogStream, logs:PutLogEvents]
                Resource: !GetAtt SyncBatchLogs.Arn
              - Effect: Allow
                Action: sqs:SendMessage
                Resource: [!GetAtt RoleQueue.Arn, !GetAtt RemovalQueue.Arn, !GetAtt BulkQueue.Arn]
              - Effect: Allow
                Action:
                  - sqs:ChangeMessageVisibility
                  - sqs:DeleteMessage
                  - sqs:GetQueueAttributes
                  - sqs:ReceiveMessage
                Resource: [!GetAtt RoleQueue.Arn, !GetAtt RemovalQueue.Arn, !GetAtt BulkQueue.Arn]
              # A merge of offerings starts a full run.
              - Effect: Allow
                Action: lambda:InvokeFunction
                Resource: !GetAtt ReconcileFunction.Arn

  ReconcileRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - {Effect: Allow, Action: sts:AssumeRole, Principal: {Service: lambda.amazonaws.com}}
      PermissionsBoundary: !If [HasBoundary, !Ref PermissionsBoundaryArn, !Ref AWS::NoValue]
      ManagedPolicyArns:
        - !Ref ReadSettings
        - !Ref KeepRuns
        - !If [InVpc, !Ref UseVpc, !Ref AWS::NoValue]
      Policies:
        - PolicyName: own
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: [logs:CreateLogStream, logs:PutLogEvents]
                Resource: !GetAtt ReconcileLogs.Arn
              - Effect: Allow
                Action:
                  - dynamodb:BatchGetItem
                  - dynamodb:PutItem
                  - dynamodb:Query
                  - dynamodb:Scan
                  - dynamodb:UpdateItem
                Resource: [!GetAtt UsersTable.Arn, !Sub "${UsersTable.Arn}/index/due"]
              # A run notes which time the audit trail covers, and which values it saw.
              - Effect: Allow
                Action: [dynamodb:BatchWriteItem, dynamodb:Query, dynamodb:Scan]
                Resource: !GetAtt AuditTable.Arn
              - Effect: Allow
                Action: [sqs:GetQueueAttributes, sqs:SendMessage]
                Resource: [!GetAtt RoleQueue.Arn, !GetAtt RemovalQueue.Arn, !GetAtt BulkQueue.Arn]
              - Effect: Allow
                Action: [ssm:DeleteParameter, ssm:PutParameter]
                Resource: !Sub arn:${AWS::Partition}:ssm:${AWS::Region}:${AWS::AccountId}:parameter/waldur-scim/${AWS::StackName}/blocked/*
              - Effect: Allow
                Action:
                  - sqs:ChangeMessageVisibility
                  - sqs:DeleteMessage
                  - sqs:GetQueueAttributes
                  - sqs:ReceiveMessage
                Resource: [!GetAtt RoleDeadLetters.Arn, !GetAtt BulkDeadLetters.Arn]
              - Effect: Allow
                Action: lambda:InvokeFunction
                Resource: !Sub arn:${AWS::Partition}:lambda:${AWS::Region}:${AWS::AccountId}:function:${AWS::StackName}-reconcile

  FullSyncRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - {Effect: Allow, Action: sts:AssumeRole, Principal: {Service: lambda.amazonaws.com}}
      PermissionsBoundary: !If [HasBoundary, !Ref PermissionsBoundaryArn, !Ref AWS::NoValue]
      ManagedPolicyArns:
        - !Ref ReadSettings
        - !Ref KeepRuns
        - !If [InVpc, !Ref UseVpc, !Ref AWS::NoValue]
      Policies:
        - PolicyName: own
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: [logs:CreateLogStream, logs:PutLogEvents]
                Resource: !GetAtt FullSyncLogs.Arn
              - Effect: Allow
                Action: [dynamodb:BatchGetItem, dynamodb:UpdateItem]
                Resource: !GetAtt UsersTable.Arn
              - Effect: Allow
                Action: sqs:SendMessage
                Resource: [!GetAtt RoleQueue.Arn, !GetAtt RemovalQueue.Arn, !GetAtt BulkQueue.Arn]
              - Effect: Allow
                Action: lambda:InvokeFunction
                Resource: !GetAtt ReconcileFunction.Arn

  WebhookRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - {Effect: Allow, Action: sts:AssumeRole, Principal: {Service: lambda.amazonaws.com}}
      PermissionsBoundary: !If [HasBoundary, !Ref PermissionsBoundaryArn, !Ref AWS::NoValue]
      Policies:
        - PolicyName: own
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: [logs:CreateLogStream, logs:PutLogEvents]
                Resource: !GetAtt WebhookLogs.Arn
              - Effect: Allow
                Action: secretsmanager:GetSecretValue
                Resource: !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:waldur-scim/${AWS::StackName}/WEBHOOK_SECRET-??????
              - Effect: Allow
                Action: sqs:SendMessage
                Resource: [!GetAtt RoleQueue.Arn, !GetAtt RemovalQueue.Arn]

  # ---- Functions

  SyncUserFunction:
    Type: AWS::Serverless::Function
    # checkov:skip=CKV_AWS_115:A new account has no concurrency to reserve.
    # checkov:skip=CKV_AWS_116:The caller gets the error, or a queue or schedule tries again.
    # checkov:skip=CKV_AWS_173:The variables hold names, and no secret.
    Metadata: {BuildMethod: makefile}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-sync-user
      Description: Syncs one user, by direct invoke.
      Handler: functions.sync_user.handler
      LoggingConfig: {LogGroup: !Ref SyncUserLogs}
      VpcConfig: !If
        - InVpc
        - {SubnetIds: !Ref SubnetIds, SecurityGroupIds: !Ref SecurityGroupIds}
        - !Ref AWS::NoValue
      Role: !GetAtt SyncUserRole.Arn

  SyncBatchFunction:
    Type: AWS::Serverless::Function
    # checkov:skip=CKV_AWS_115:A new account has no concurrency to reserve.
    # checkov:skip=CKV_AWS_116:The caller gets the error, or a queue or schedule tries again.
    # checkov:skip=CKV_AWS_173:The variables hold names, and no secret.
    Metadata: {BuildMethod: makefile}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-sync-batch
      Description: Syncs the users named in the three queues.
      Handler: functions.sync_batch.handler
      # It hands back the work that it had no time for, and only after making progress.
      RecursiveLoop: Allow
      LoggingConfig: {LogGroup: !Ref SyncBatchLogs}
      VpcConfig: !If
        - InVpc
        - {SubnetIds: !Ref SubnetIds, SecurityGroupIds: !Ref SecurityGroupIds}
        - !Ref AWS::NoValue
      Role: !GetAtt SyncBatchRole.Arn
      Events:
        # No batching window: with one of any length, AWS may wait 20 seconds on a quiet queue.
        RoleChanges:
          Type: SQS
          Properties:
            Queue: !GetAtt RoleQueue.Arn
            BatchSize: 10
            FunctionResponseTypes: [ReportBatchItemFailures]
            ScalingConfig: {MaximumConcurrency: 4}
        Removals:
          Type: SQS
          Properties:
            Queue: !GetAtt RemovalQueue.Arn
            BatchSize: 10
            FunctionResponseTypes: [ReportBatchItemFailures]
            ScalingConfig: {MaximumConcurrency: 4}
        Bulk:
          Type: SQS
          Properties:
            Queue: !GetAtt BulkQueue.Arn
            BatchSize: 10
            FunctionResponseTypes: [ReportBatchItemFailures]
            ScalingConfig: {MaximumConcurrency: 2}

  ReconcileFunction:
    Type: AWS::Serverless::Function
    # checkov:skip=CKV_AWS_115:A new account has no concurrency to reserve.
    # checkov:skip=CKV_AWS_116:The caller gets the error, or a queue or schedule tries again.
    # checkov:skip=CKV_AWS_173:The variables hold names, and no secret.
    Metadata: {BuildMethod: makefile}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-reconcile
      Description: Finds the users who differ, each minute, hourly, daily and on request.
      Handler: functions.reconcile.handler
      Timeout: 900
      # The next poll or hourly run makes up for a lost one. By default Lambda would retry twice,
      # and keep throttled polls for six hours and then run them all.
      EventInvokeConfig: {MaximumRetryAttempts: 0, MaximumEventAgeInSeconds: 300}
      LoggingConfig: {LogGroup: !Ref ReconcileLogs}
      VpcConfig: !If
        - InVpc
        - {SubnetIds: !Ref SubnetIds, SecurityGroupIds: !Ref SecurityGroupIds}
        - !Ref AWS::NoValue
      Role: !GetAtt ReconcileRole.Arn
      Events:
        Hourly:
          Type: Schedule
          Properties:
            Description: scim-hourly-entitlement-reconciliation
            Schedule: !Ref HourlySchedule
        Daily:
          Type: Schedule
          Properties:
            Description: scim-daily-full-sync
            Schedule: !Ref DailySchedule
            Input: '{"mode": "full"}'
        Poll:
          Type: Schedule
          Properties:
            Description: scim-poll
            Schedule: rate(1 minute)
            State: !If [Polls, ENABLED, DISABLED]
            Input: '{"mode": "poll"}'

  FullSyncFunction:
    Type: AWS::Serverless::Function
    # checkov:skip=CKV_AWS_115:A new account has no concurrency to reserve.
    # checkov:skip=CKV_AWS_116:The caller gets the error, or a queue or schedule tries again.
    # checkov:skip=CKV_AWS_173:The variables hold names, and no secret.
    Metadata: {BuildMethod: makefile}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-full-sync
      Description: The staff API.
      Handler: functions.full_sync.handler
      Timeout: 28
      LoggingConfig: {LogGroup: !Ref FullSyncLogs}
      VpcConfig: !If
        - InVpc
        - {SubnetIds: !Ref SubnetIds, SecurityGroupIds: !Ref SecurityGroupIds}
        - !Ref AWS::NoValue
      Role: !GetAtt FullSyncRole.Arn
      Events:
        SyncAll:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: post, Path: /api/users/scim_sync_all}
        Run:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: get, Path: "/api/runs/{run}"}
        Approve:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: post, Path: "/api/runs/{run}/approve"}
        Discard:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: post, Path: "/api/runs/{run}/discard"}
        Held:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: get, Path: /api/held}

  WebhookFunction:
    Type: AWS::Serverless::Function
    # checkov:skip=CKV_AWS_115:A new account has no concurrency to reserve.
    # checkov:skip=CKV_AWS_116:The caller gets the error, or a queue or schedule tries again.
    # checkov:skip=CKV_AWS_117:It calls only AWS, and must not wait for a VPC.
    # checkov:skip=CKV_AWS_173:The variables hold names, and no secret.
    Metadata: {BuildMethod: makefile}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-webhook
      Description: Turns Waldur's webhook deliveries into queue messages.
      Handler: functions.webhook.handler
      Timeout: 10
      LoggingConfig: {LogGroup: !Ref WebhookLogs}
      Role: !GetAtt WebhookRole.Arn
      Events:
        Delivery:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: post, Path: "/webhook/{secret}"}

  Api:
    Type: AWS::Serverless::Api
    # checkov:skip=CKV_AWS_120:Every answer must be fresh, and checked against its caller.
    # checkov:skip=CKV_AWS_73:A trace would record the URL, which holds the webhook's secret.
    # checkov:skip=CKV_AWS_76:ApiAccessLogs turns it on. It needs an account-wide role.
    Properties:
      # The API's metrics go by this name.
      Name: !Ref AWS::StackName
      StageName: v1
      OpenApiVersion: 3.0.1
      EndpointConfiguration: {Type: REGIONAL}
      # Execution logs and $context.path would both record the webhook's secret.
      MethodSettings:
        - ResourcePath: /*
          HttpMethod: "*"
          ThrottlingRateLimit: 10
          ThrottlingBurstLimit: 20
        # Waldur does not retry, and deleting a project sends an event for each member.
        - ResourcePath: /~1webhook~1{secret}
          HttpMethod: POST
          ThrottlingRateLimit: 100
          ThrottlingBurstLimit: 500
      AccessLogSetting: !If
        - HasAccessLogs
        - DestinationArn: !Sub arn:${AWS::Partition}:logs:${AWS::Region}:${AWS::AccountId}:log-group:${ApiLogs}
          Format: >-
            {"time": "$context.requestTime", "id": "$context.requestId",
            "ip": "$context.identity.sourceIp", "method": "$context.httpMethod",
            "route": "$context.resourcePath", "status": "$context.status"}
        - !Ref AWS::NoValue

  # ---- People. `waldur-scim` has these two functions do its work, so that a person needs neither
  # the secrets nor a route to the services. The person sees any error, so they have no alarms.

  QueryFunction:
    Type: AWS::Serverless::Function
    # checkov:skip=CKV_AWS_115:A new account has no concurrency to reserve.
    # checkov:skip=CKV_AWS_116:The caller gets the error, or a queue or schedule tries again.
    # checkov:skip=CKV_AWS_173:The variables hold names, and no secret.
    Metadata: {BuildMethod: makefile}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-query
      Description: Answers the commands that only look.
      Handler: functions.query.handler
      Timeout: 900
      MemorySize: 2048
      LoggingConfig: {LogGroup: !Ref QueryLogs}
      VpcConfig: !If
        - InVpc
        - {SubnetIds: !Ref SubnetIds, SecurityGroupIds: !Ref SecurityGroupIds}
        - !Ref AWS::NoValue
      Role: !GetAtt QueryRole.Arn
      Environment:
        Variables: {WALDUR_SCIM_REPLIES_TABLE: !Ref RepliesTable}

  OperateFunction:
    Type: AWS::Serverless::Function
    # checkov:skip=CKV_AWS_115:A new account has no concurrency to reserve.
    # checkov:skip=CKV_AWS_116:The caller gets the error, or a queue or schedule tries again.
    # checkov:skip=CKV_AWS_173:The variables hold names, and no secret.
    Metadata: {BuildMethod: makefile}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-operate
      Description: Carries out the commands that change something.
      Handler: functions.operate.handler
      Timeout: 900
      LoggingConfig: {LogGroup: !Ref OperateLogs}
      VpcConfig: !If
        - InVpc
        - {SubnetIds: !Ref SubnetIds, SecurityGroupIds: !Ref SecurityGroupIds}
        - !Ref AWS::NoValue
      Role: !GetAtt OperateRole.Arn
      Environment:
        Variables: {WALDUR_SCIM_REPLIES_TABLE: !Ref RepliesTable}

  QueryLogs:
    Type: AWS::Logs::LogGroup
    # checkov:skip=CKV_AWS_158:CloudWatch encrypts every log, and ours hold no secret.
    Properties:
      LogGroupName: !Sub /aws/lambda/${AWS::StackName}-query
      RetentionInDays: !Ref LogRetentionDays

  OperateLogs:
    Type: AWS::Logs::LogGroup
    # checkov:skip=CKV_AWS_158:CloudWatch encrypts every log, and ours hold no secret.
    Properties:
      LogGroupName: !Sub /aws/lambda/${AWS::StackName}-operate
      RetentionInDays: !Ref LogRetentionDays

  # Holds the pieces of a long reply, under random keys, until the command has fetched them.
  RepliesTable:
    Type: AWS::DynamoDB::Table
    # checkov:skip=CKV_AWS_119:AWS's own KMS key encrypts it.
    Properties:
      BillingMode: PAY_PER_REQUEST
      AttributeDefinitions:
        - {AttributeName: id, AttributeType: S}
      KeySchema:
        - {AttributeName: id, KeyType: HASH}
      TimeToLiveSpecification: {AttributeName: expires_at, Enabled: true}
      PointInTimeRecoverySpecification: {PointInTimeRecoveryEnabled: true}
      SSESpecification: {SSEEnabled: true}

  # It may write nothing but its own log and its replies.
  QueryRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - {Effect: Allow, Action: sts:AssumeRole, Principal: {Service: lambda.amazonaws.com}}
      PermissionsBoundary: !If [HasBoundary, !Ref PermissionsBoundaryArn, !Ref AWS::NoValue]
      ManagedPolicyArns:
        - !Ref ReadSettings
        - !Ref ServeCommands
        - !If [InVpc, !Ref UseVpc, !Ref AWS::NoValue]
      Policies:
        - PolicyName: own
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: [logs:CreateLogStream, logs:PutLogEvents]
                Resource: !GetAtt QueryLogs.Arn

  OperateRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - {Effect: Allow, Action: sts:AssumeRole, Principal: {Service: lambda.amazonaws.com}}
      PermissionsBoundary: !If [HasBoundary, !Ref PermissionsBoundaryArn, !Ref AWS::NoValue]
      ManagedPolicyArns:
        - !Ref ReadSettings
        - !Ref ServeCommands
        - !Ref KeepRuns
        - !Ref SyncUsers
        - !If [InVpc, !Ref UseVpc, !Ref AWS::NoValue]
      Policies:
        - PolicyName: own
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: [logs:CreateLogStream, logs:PutLogEvents]
                Resource: !GetAtt OperateLogs.Arn
              - Effect: Allow
                Action: sqs:SendMessage
                Resource: [!GetAtt RoleQueue.Arn, !GetAtt RemovalQueue.Arn, !GetAtt BulkQueue.Arn]
              - Effect: Allow
                Action: [sqs:ChangeMessageVisibility, sqs:DeleteMessage, sqs:ReceiveMessage]
                Resource: [!GetAtt RoleDeadLetters.Arn, !GetAtt BulkDeadLetters.Arn]
              - Effect: Allow
                Action: [ssm:DeleteParameter, ssm:PutParameter]
                Resource: !Sub arn:${AWS::Partition}:ssm:${AWS::Region}:${AWS::AccountId}:parameter/waldur-scim/${AWS::StackName}/blocked/*
              - Effect: Allow
                Action: [lambda:GetFunctionConfiguration, lambda:InvokeFunction]
                Resource: [!GetAtt SyncUserFunction.Arn, !GetAtt ReconcileFunction.Arn]

  ServeCommands:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: [dynamodb:BatchGetItem, dynamodb:GetItem, dynamodb:Query, dynamodb:Scan]
            Resource:
              - !GetAtt UsersTable.Arn
              - !Sub ${UsersTable.Arn}/index/*
              - !GetAtt AuditTable.Arn
              - !Sub ${AuditTable.Arn}/index/*
              - !GetAtt RunsTable.Arn
          - Effect: Allow
            Action: dynamodb:PutItem
            Resource: !GetAtt RepliesTable.Arn
          - Effect: Allow
            Action: sqs:GetQueueAttributes
            Resource:
              - !GetAtt RoleQueue.Arn
              - !GetAtt RemovalQueue.Arn
              - !GetAtt BulkQueue.Arn
              - !GetAtt RoleDeadLetters.Arn
              - !GetAtt BulkDeadLetters.Arn
          # `doctor` compares it with the hook in Waldur, and `webhook register` sends it there.
          - Effect: Allow
            Action: secretsmanager:GetSecretValue
            Resource: !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:waldur-scim/${AWS::StackName}/WEBHOOK_SECRET-??????

  ReaderPolicy:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      Description: Runs the waldur-scim commands that only look.
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: lambda:InvokeFunction
            Resource: !GetAtt QueryFunction.Arn
          - Effect: Allow
            Action: dynamodb:GetItem
            Resource: !GetAtt RepliesTable.Arn
          - Effect: Allow
            Action: cloudformation:DescribeStacks
            Resource: !Sub arn:${AWS::Partition}:cloudformation:${AWS::Region}:${AWS::AccountId}:stack/${AWS::StackName}/*
          # The names of the stack's parts, and whether a function is ready to be invoked.
          - Effect: Allow
            Action: lambda:GetFunctionConfiguration
            Resource: [!GetAtt SyncUserFunction.Arn, !GetAtt QueryFunction.Arn]
          # For `doctor`. The second action takes no resource.
          - Effect: Allow
            Action: sns:ListSubscriptionsByTopic
            Resource: !Ref AlarmTopic
          - Effect: Allow
            Action: lambda:GetAccountSettings
            Resource: "*"

  OperatorPolicy:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      Description: Runs the waldur-scim commands that look, and those that change something.
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: lambda:InvokeFunction
            Resource: [!GetAtt QueryFunction.Arn, !GetAtt OperateFunction.Arn]
          - Effect: Allow
            Action: dynamodb:GetItem
            Resource: !GetAtt RepliesTable.Arn
          - Effect: Allow
            Action: cloudformation:DescribeStacks
            Resource: !Sub arn:${AWS::Partition}:cloudformation:${AWS::Region}:${AWS::AccountId}:stack/${AWS::StackName}/*
          - Effect: Allow
            Action: lambda:GetFunctionConfiguration
            Resource:
              - !GetAtt SyncUserFunction.Arn
              - !GetAtt QueryFunction.Arn
              - !GetAtt OperateFunction.Arn
          - Effect: Allow
            Action: sns:ListSubscriptionsByTopic
            Resource: !Ref AlarmTopic
          - Effect: Allow
            Action: lambda:GetAccountSettings
            Resource: "*"
          # `config set` writes with the operator's own credentials, so that CloudTrail names them.
          - Effect: Allow
            Action: [ssm:DeleteParameters, ssm:PutParameter]
            Resource: !Sub arn:${AWS::Partition}:ssm:${AWS::Region}:${AWS::AccountId}:parameter/waldur-scim/${AWS::StackName}/*
          - Effect: Allow
            Action: secretsmanager:PutSecretValue
            Resource: !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:waldur-scim/${AWS::StackName}/*
          # `backup` copies the tables and the blocks as they are stored.
          - Effect: Allow
            Action: [dynamodb:BatchGetItem, dynamodb:GetItem, dynamodb:Query, dynamodb:Scan]
            Resource: [!GetAtt UsersTable.Arn, !GetAtt AuditTable.Arn, !GetAtt RunsTable.Arn]
          - Effect: Allow
            Action: ssm:GetParametersByPath
            Resource:
              - !Sub arn:${AWS::Partition}:ssm:${AWS::Region}:${AWS::AccountId}:parameter/waldur-scim/${AWS::StackName}/blocked
              - !Sub arn:${AWS::Partition}:ssm:${AWS::Region}:${AWS::AccountId}:parameter/waldur-scim/${AWS::StackName}/blocked/*

  # ---- Logs

  SyncUserLogs:
    Type: AWS::Logs::LogGroup
    # checkov:skip=CKV_AWS_158:CloudWatch encrypts every log, and ours hold no secret.
    Properties:
      LogGroupName: !Sub /aws/lambda/${AWS::StackName}-sync-user
      RetentionInDays: !Ref LogRetentionDays

  SyncBatchLogs:
    Type: AWS::Logs::LogGroup
    # checkov:skip=CKV_AWS_158:CloudWatch encrypts every log, and ours hold no secret.
    Properties:
      LogGroupName: !Sub /aws/lambda/${AWS::StackName}-sync-batch
      RetentionInDays: !Ref LogRetentionDays

  ReconcileLogs:
    Type: AWS::Logs::LogGroup
    # checkov:skip=CKV_AWS_158:CloudWatch encrypts every log, and ours hold no secret.
    Properties:
      LogGroupName: !Sub /aws/lambda/${AWS::StackName}-reconcile
      RetentionInDays: !Ref LogRetentionDays

  FullSyncLogs:
    Type: AWS::Logs::LogGroup
    # checkov:skip=CKV_AWS_158:CloudWatch encrypts every log, and ours hold no secret.
    Properties:
      LogGroupName: !Sub /aws/lambda/${AWS::StackName}-full-sync
      RetentionInDays: !Ref LogRetentionDays

  WebhookLogs:
    Type: AWS::Logs::LogGroup
    # checkov:skip=CKV_AWS_158:CloudWatch encrypts every log, and ours hold no secret.
    Properties:
      LogGroupName: !Sub /aws/lambda/${AWS::StackName}-webhook
      RetentionInDays: !Ref LogRetentionDays

  ApiLogs:
    Type: AWS::Logs::LogGroup
    # checkov:skip=CKV_AWS_158:CloudWatch encrypts every log, and ours hold no secret.
    Condition: HasAccessLogs
    Properties:
      RetentionInDays: !Ref LogRetentionDays

  # ---- Alarms. docs/runbook-aws.md has an entry for each.
  # A description says whether access may remain, and ends with a command to paste.

  AlarmTopic:
    Type: AWS::SNS::Topic
    Metadata:
      checkov:
        skip: [{id: CKV_AWS_26, comment: CloudWatch cannot publish under the AWS managed key.}]

  AlarmTopicPolicy:
    Type: AWS::SNS::TopicPolicy
    Properties:
      Topics: [!Ref AlarmTopic]
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          # This policy replaces the default one, which was what allowed CloudWatch to publish.
          - Sid: AllowAlarms
            Effect: Allow
            Principal: {Service: cloudwatch.amazonaws.com}
            Action: sns:Publish
            Resource: !Ref AlarmTopic
            Condition: {StringEquals: {"aws:SourceAccount": !Ref AWS::AccountId}}
          - Sid: DemandTls
            Effect: Deny
            Principal: "*"
            Action: sns:Publish
            Resource: !Ref AlarmTopic
            Condition: {Bool: {"aws:SecureTransport": "false"}}

  AlarmSubscription:
    Type: AWS::SNS::Subscription
    Condition: HasAlarmEmail
    Properties:
      TopicArn: !Ref AlarmTopic
      Protocol: email
      Endpoint: !Ref AlarmEmail

  AccessRemainsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-access-remains
      AlarmDescription: !Sub >-
        A removal has failed or is late. Access may remain. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim status --stack ${AWS::StackName}
      Namespace: WaldurScimSync
      MetricName: AccessRemains
      Dimensions: [{Name: Stack, Value: !Ref AWS::StackName}]
      # The least of each poll's count, so that a retry which soon succeeds wakes nobody.
      Statistic: Minimum
      Period: 600
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: ignore
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  OpenProblemsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-open-problems
      AlarmDescription: !Sub >-
        A problem has needed a person for 15 minutes, such as a sync that is switched off. Access
        may remain. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim status --stack ${AWS::StackName}
      Namespace: WaldurScimSync
      MetricName: OpenProblems
      Dimensions: [{Name: Stack, Value: !Ref AWS::StackName}]
      Statistic: Minimum
      Period: 900
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: ignore
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  RoleDeadLettersAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-role-dead-letters
      AlarmDescription: !Sub >-
        A change failed five times or is malformed. Access may remain. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim doctor --stack ${AWS::StackName}
      Namespace: AWS/SQS
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{Name: QueueName, Value: !GetAtt RoleDeadLetters.QueueName}]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  BulkDeadLettersAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-bulk-dead-letters
      AlarmDescription: !Sub >-
        A removal or a batch of a run failed five times. Access may remain. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim doctor --stack ${AWS::StackName}
      Namespace: AWS/SQS
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{Name: QueueName, Value: !GetAtt BulkDeadLetters.QueueName}]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  FailedSyncsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-failed-syncs
      AlarmDescription: !Sub >-
        A user could not be synced, retries included. Access may remain. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim status --stack ${AWS::StackName}
      Namespace: WaldurScimSync
      MetricName: FailedSyncs
      Dimensions: [{Name: Stack, Value: !Ref AWS::StackName}]
      Statistic: Sum
      Period: 3600
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  HeldRemovalsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-held-removals
      AlarmDescription: !Sub >-
        The brake holds removals until somebody approves them. Access may remain. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim held --stack ${AWS::StackName}
      Namespace: WaldurScimSync
      MetricName: HeldRemovals
      Dimensions: [{Name: Stack, Value: !Ref AWS::StackName}]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: ignore
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  OldRoleQueueAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-old-role-queue
      AlarmDescription: !Sub >-
        A role change has waited 15 minutes. Access may remain. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim status --stack ${AWS::StackName}
      Namespace: AWS/SQS
      MetricName: ApproximateAgeOfOldestMessage
      Dimensions: [{Name: QueueName, Value: !GetAtt RoleQueue.QueueName}]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 900
      TreatMissingData: notBreaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  OldRemovalQueueAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-old-removal-queue
      AlarmDescription: !Sub >-
        A removal has waited 15 minutes. Access may remain. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim status --stack ${AWS::StackName}
      Namespace: AWS/SQS
      MetricName: ApproximateAgeOfOldestMessage
      Dimensions: [{Name: QueueName, Value: !GetAtt RemovalQueue.QueueName}]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 900
      TreatMissingData: notBreaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  OldBulkQueueAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-old-bulk-queue
      AlarmDescription: !Sub >-
        Grants have waited three hours. No access remains because of this. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim status --stack ${AWS::StackName}
      Namespace: AWS/SQS
      MetricName: ApproximateAgeOfOldestMessage
      Dimensions: [{Name: QueueName, Value: !GetAtt BulkQueue.QueueName}]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 10800
      TreatMissingData: notBreaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  NoReconciliationAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-no-reconciliation
      AlarmDescription: !Sub >-
        No run has succeeded for three hours. Access may remain. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim status --stack ${AWS::StackName}
      Namespace: WaldurScimSync
      MetricName: Reconciled
      Dimensions: [{Name: Stack, Value: !Ref AWS::StackName}]
      Statistic: Sum
      # Short periods: where data is missing, CloudWatch looks back a few periods further.
      Period: 300
      EvaluationPeriods: 36
      ComparisonOperator: LessThanThreshold
      Threshold: 1
      TreatMissingData: breaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  NoPollsAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: Polls
    Properties:
      AlarmName: !Sub ${AWS::StackName}-no-polls
      AlarmDescription: !Sub >-
        No poll has succeeded for 15 minutes, so deactivations are not seen. Access may remain. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim doctor --stack ${AWS::StackName}
      Namespace: WaldurScimSync
      MetricName: Polls
      Dimensions: [{Name: Stack, Value: !Ref AWS::StackName}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 3
      ComparisonOperator: LessThanThreshold
      Threshold: 1
      TreatMissingData: breaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  # The brake does not hold role changes and deactivations, however many there are.
  ManyRemovalsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-many-removals
      AlarmDescription: !Sub >-
        Warning only. More than 25 users have lost access within an hour. No access remains because
        of this. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim history --since 2h --stack ${AWS::StackName}
      Namespace: WaldurScimSync
      MetricName: Revoked
      Dimensions: [{Name: Stack, Value: !Ref AWS::StackName}]
      Statistic: Sum
      Period: 3600
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanThreshold
      Threshold: 25
      TreatMissingData: notBreaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  FailedRunsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-failed-runs
      AlarmDescription: !Sub >-
        A run has failed in each of three hours. Access may remain. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim status --stack ${AWS::StackName}
      Namespace: WaldurScimSync
      MetricName: FailedRuns
      Dimensions: [{Name: Stack, Value: !Ref AWS::StackName}]
      Statistic: Sum
      Period: 3600
      EvaluationPeriods: 3
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  FailedPollsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-failed-polls
      AlarmDescription: !Sub >-
        Most polls have failed for ten minutes. Access may remain. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim doctor --stack ${AWS::StackName}
      Namespace: WaldurScimSync
      MetricName: FailedPolls
      Dimensions: [{Name: Stack, Value: !Ref AWS::StackName}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 2
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 3
      TreatMissingData: notBreaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  DeadRunsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-dead-runs
      AlarmDescription: !Sub >-
        A run crashed, timed out or lost a batch. Access may remain. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim status --stack ${AWS::StackName}
      Namespace: WaldurScimSync
      MetricName: DeadRuns
      Dimensions: [{Name: Stack, Value: !Ref AWS::StackName}]
      Statistic: Sum
      Period: 3600
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  ForeignValuesLostAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-foreign-values-lost
      AlarmDescription: !Sub >-
        The SCIM service destroyed other data during our write, so such writes are halted. Access
        may remain. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim status --stack ${AWS::StackName}
      Namespace: WaldurScimSync
      MetricName: ForeignValuesLost
      Dimensions: [{Name: Stack, Value: !Ref AWS::StackName}]
      Statistic: Sum
      Period: 3600
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  # ---- Alarms on what a function cannot report itself. One for each, so that none hides another.

  SyncUserErrorsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-sync-user-errors
      AlarmDescription: !Sub >-
        sync-user crashed, timed out or ran out of memory; its log has the cause. Access may remain.
        Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim sync --recent --stack ${AWS::StackName}
      Namespace: AWS/Lambda
      MetricName: Errors
      Dimensions: [{Name: FunctionName, Value: !Ref SyncUserFunction}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  SyncUserThrottlesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-sync-user-throttles
      AlarmDescription: !Sub >-
        Lambda refused to run sync-user. Access may remain. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim doctor --stack ${AWS::StackName}
      Namespace: AWS/Lambda
      MetricName: Throttles
      Dimensions: [{Name: FunctionName, Value: !Ref SyncUserFunction}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  SyncBatchErrorsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-sync-batch-errors
      AlarmDescription: !Sub >-
        sync-batch crashed, timed out or ran out of memory; its log has the cause. Access may
        remain. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim sync --recent --stack ${AWS::StackName}
      Namespace: AWS/Lambda
      MetricName: Errors
      Dimensions: [{Name: FunctionName, Value: !Ref SyncBatchFunction}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  SyncBatchThrottlesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-sync-batch-throttles
      AlarmDescription: !Sub >-
        Lambda refused to run sync-batch. Access may remain. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim doctor --stack ${AWS::StackName}
      Namespace: AWS/Lambda
      MetricName: Throttles
      Dimensions: [{Name: FunctionName, Value: !Ref SyncBatchFunction}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  ReconcileErrorsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-reconcile-errors
      AlarmDescription: !Sub >-
        reconcile crashed, timed out or ran out of memory; its log has the cause. Access may remain.
        Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim sync --all --stack ${AWS::StackName}
      Namespace: AWS/Lambda
      MetricName: Errors
      Dimensions: [{Name: FunctionName, Value: !Ref ReconcileFunction}]
      Statistic: Sum
      # Lambda dates an error at the invocation's start, which can be 15 minutes before it is known.
      Period: 300
      EvaluationPeriods: 5
      DatapointsToAlarm: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  ReconcileThrottlesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-reconcile-throttles
      AlarmDescription: !Sub >-
        Lambda refused to run reconcile. Access may remain. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim doctor --stack ${AWS::StackName}
      Namespace: AWS/Lambda
      MetricName: Throttles
      Dimensions: [{Name: FunctionName, Value: !Ref ReconcileFunction}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  FullSyncErrorsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-full-sync-errors
      AlarmDescription: !Sub >-
        full-sync crashed, timed out or ran out of memory; its log has the cause. Access may remain.
        Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim sync --all --stack ${AWS::StackName}
      Namespace: AWS/Lambda
      MetricName: Errors
      Dimensions: [{Name: FunctionName, Value: !Ref FullSyncFunction}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  FullSyncThrottlesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-full-sync-throttles
      AlarmDescription: !Sub >-
        Lambda refused to run full-sync. Access may remain. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim doctor --stack ${AWS::StackName}
      Namespace: AWS/Lambda
      MetricName: Throttles
      Dimensions: [{Name: FunctionName, Value: !Ref FullSyncFunction}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  WebhookErrorsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-webhook-errors
      AlarmDescription: !Sub >-
        webhook crashed, timed out or ran out of memory; its log has the cause. Access may remain.
        Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim sync --recent --stack ${AWS::StackName}
      Namespace: AWS/Lambda
      MetricName: Errors
      Dimensions: [{Name: FunctionName, Value: !Ref WebhookFunction}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  WebhookThrottlesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-webhook-throttles
      AlarmDescription: !Sub >-
        Lambda refused to run webhook. Access may remain. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim doctor --stack ${AWS::StackName}
      Namespace: AWS/Lambda
      MetricName: Throttles
      Dimensions: [{Name: FunctionName, Value: !Ref WebhookFunction}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  ApiErrorsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmName: !Sub ${AWS::StackName}-api-errors
      AlarmDescription: !Sub >-
        The webhook or the staff API answered 5xx. Access may remain. Run:
        AWS_DEFAULT_REGION=${AWS::Region} waldur-scim doctor --stack ${AWS::StackName}
      Namespace: AWS/ApiGateway
      MetricName: 5XXError
      Dimensions: [{Name: ApiName, Value: !Ref AWS::StackName}]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref AlarmTopic]
      OKActions: [!Ref AlarmTopic]

  # ---- Dashboard

  Dashboard:
    Type: AWS::CloudWatch::Dashboard
    Properties:
      DashboardName: !Sub ${AWS::StackName}-${AWS::Region}
      DashboardBody: !Sub |
        {"widgets": [
          {"type": "metric", "width": 12, "height": 6, "properties": {
            "title": "Users changed",
            "region": "${AWS::Region}", "stat": "Sum", "period": 300, "metrics": [
              ["WaldurScimSync", "Granted", "Stack", "${AWS::StackName}"],
              ["WaldurScimSync", "Revoked", "Stack", "${AWS::StackName}"],
              ["WaldurScimSync", "NotFound", "Stack", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 12, "height": 6, "properties": {
            "title": "Seconds from role change to verified write",
            "region": "${AWS::Region}", "stat": "p50", "period": 300, "metrics": [
              ["WaldurScimSync", "SyncDelay", "Stack", "${AWS::StackName}"],
              ["WaldurScimSync", "SyncDelay", "Stack", "${AWS::StackName}", {"stat": "Maximum"}]]}},
          {"type": "metric", "width": 12, "height": 6, "properties": {
            "title": "Failures",
            "region": "${AWS::Region}", "stat": "Sum", "period": 300, "metrics": [
              ["WaldurScimSync", "RetriedSyncs", "Stack", "${AWS::StackName}"],
              ["WaldurScimSync", "FailedSyncs", "Stack", "${AWS::StackName}"],
              ["WaldurScimSync", "ForeignValuesLost", "Stack", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 12, "height": 6, "properties": {
            "title": "Runs",
            "region": "${AWS::Region}", "stat": "Sum", "period": 3600, "metrics": [
              ["WaldurScimSync", "Reconciled", "Stack", "${AWS::StackName}"],
              ["WaldurScimSync", "FailedRuns", "Stack", "${AWS::StackName}"],
              ["WaldurScimSync", "DeadRuns", "Stack", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 12, "height": 6, "properties": {
            "title": "Waiting for a person",
            "region": "${AWS::Region}", "stat": "Maximum", "period": 3600, "metrics": [
              ["WaldurScimSync", "OpenProblems", "Stack", "${AWS::StackName}"],
              ["WaldurScimSync", "AccessRemains", "Stack", "${AWS::StackName}"],
              ["WaldurScimSync", "HeldRemovals", "Stack", "${AWS::StackName}"],
              ["WaldurScimSync", "Orphans", "Stack", "${AWS::StackName}"],
              ["AWS/SQS", "ApproximateNumberOfMessagesVisible", "QueueName", "${RoleDeadLetters.QueueName}", {"label": "Role dead letters"}],
              ["AWS/SQS", "ApproximateNumberOfMessagesVisible", "QueueName", "${BulkDeadLetters.QueueName}", {"label": "Bulk dead letters"}]]}},
          {"type": "metric", "width": 12, "height": 6, "properties": {
            "title": "Errors",
            "region": "${AWS::Region}", "stat": "Sum", "period": 300, "metrics": [
              ["AWS/Lambda", "Errors", "FunctionName", "${SyncUserFunction}"],
              ["AWS/Lambda", "Errors", "FunctionName", "${SyncBatchFunction}"],
              ["AWS/Lambda", "Errors", "FunctionName", "${ReconcileFunction}"],
              ["AWS/Lambda", "Errors", "FunctionName", "${FullSyncFunction}"],
              ["AWS/Lambda", "Errors", "FunctionName", "${WebhookFunction}"],
              ["AWS/ApiGateway", "5XXError", "ApiName", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 12, "height": 6, "properties": {
            "title": "Throttles",
            "region": "${AWS::Region}", "stat": "Sum", "period": 300, "metrics": [
              ["AWS/Lambda", "Throttles", "FunctionName", "${SyncUserFunction}"],
              ["AWS/Lambda", "Throttles", "FunctionName", "${SyncBatchFunction}"],
              ["AWS/Lambda", "Throttles", "FunctionName", "${ReconcileFunction}"],
              ["AWS/Lambda", "Throttles", "FunctionName", "${FullSyncFunction}"],
              ["AWS/Lambda", "Throttles", "FunctionName", "${WebhookFunction}"]]}},
          {"type": "metric", "width": 12, "height": 6, "properties": {
            "title": "Age of the oldest message",
            "region": "${AWS::Region}", "stat": "Maximum", "period": 300, "metrics": [
              ["AWS/SQS", "ApproximateAgeOfOldestMessage", "QueueName", "${RoleQueue.QueueName}", {"label": "Role changes"}],
              ["AWS/SQS", "ApproximateAgeOfOldestMessage", "QueueName", "${RemovalQueue.QueueName}", {"label": "Removals"}],
              ["AWS/SQS", "ApproximateAgeOfOldestMessage", "QueueName", "${BulkQueue.QueueName}", {"label": "Bulk"}]]}}
        ]}

Outputs:
  ApiUrl:
    Description: The base of the staff API and the webhook.
    Value: !Sub https://${Api}.execute-api.${AWS::Region}.${AWS::URLSuffix}/v1
  RoleQueueUrl:
    Description: Takes {"user_uuid"} and {"user_uuids"} messages.
    Value: !Ref RoleQueue
  SyncUserFunction:
    Description: Invoke it with {"user_uuid"}.
    Value: !Ref SyncUserFunction
  AlarmTopic:
    Description: Every alarm publishes here.
    Value: !Ref AlarmTopic
  ReaderPolicyArn:
    Description: Attach it to people who may only look.
    Value: !Ref ReaderPolicy
  OperatorPolicyArn:
    Description: Attach it to people who may also sync, block, approve and change settings.
    Value: !Ref OperatorPolicy
  Version:
    Description: The release that the stack runs.
    Value: 0.4.0
