AWSTemplateFormatVersion: "2010-09-09"
Description: >-
  The Keyturn agent on Fargate. It runs a vendor's command only on your signature.
  See docs/ecs.md.

Metadata:
  AWS::CloudFormation::Interface:
    ParameterGroups:
      - Label: {default: From your vendor}
        Parameters: [ControlPlane, InstallId, InstallTokenSecret, AgentImage, RunnerImage, Architecture]
      - Label: {default: Network}
        Parameters: [Vpc, Subnets, PublicIp, DnsServers, ScraperSecurityGroup, CloudMapNamespace]
      - Label: {default: What approved commands may do}
        Parameters: [ReadOnlyPolicies, ReadOnlySecretDenies, ReadWritePolicies, AdminPolicies, TierEd25519Keys]
      - Label: {default: Output}
        Parameters: [RetentionDays]
      - Label: {default: This stack's outputs}
        Parameters: [RegionInAddresses]

Parameters:
  ControlPlane:
    Type: String
    Description: The vendor's URL.
    AllowedPattern: 'https://[^\s?#@/]+(/[^\s?#]*)?'
    ConstraintDescription: must be an https:// URL with no user, query or fragment
  InstallId:
    Type: String
    Description: The id that the vendor gave you.
    AllowedPattern: '[a-z0-9]([a-z0-9-]{0,38}[a-z0-9])?'
    ConstraintDescription: must be up to 40 of a-z, 0-9 and inner hyphens
  InstallTokenSecret:
    Type: String
    Description: The ARN of a Secrets Manager secret whose whole value is the install token.
    AllowedPattern: 'arn:[a-z-]+:secretsmanager:[a-z0-9-]+:\d{12}:secret:[\w/+=.@-]+-[A-Za-z0-9]{6}'
    ConstraintDescription: must be the secret's full ARN, not the token
  AgentImage:
    Type: String
    Description: The agent's image, in ECR or a public registry. Best given by digest.
    AllowedPattern: '[\w./:@-]+'
    ConstraintDescription: must be an image's name
  RunnerImage:
    Type: String
    Description: The runner's image, likewise.
    AllowedPattern: '[\w./:@-]+'
    ConstraintDescription: must be an image's name
  Architecture:
    Type: String
    Description: What the images were built for.
    AllowedValues: [X86_64, ARM64]
    Default: X86_64
  Vpc:
    Type: AWS::EC2::VPC::Id
    Description: Where the task runs.
  Subnets:
    Type: List<AWS::EC2::Subnet::Id>
    Description: Subnets of that VPC that can reach the control plane and AWS's APIs.
  PublicIp:
    Type: String
    Description: ENABLED only for public subnets with no NAT gateway. It opens no port.
    AllowedValues: [DISABLED, ENABLED]
    Default: DISABLED
  DnsServers:
    Type: String
    Description: >-
      Only for a VPC whose DHCP options name DNS servers other than Amazon's: one IPv4 range that
      holds them all. The task may reach it on port 53.
    AllowedPattern: '(((25[0-5]|(2[0-4]|1\d|[1-9])?\d)\.){3}(25[0-5]|(2[0-4]|1\d|[1-9])?\d)/(3[0-2]|[12]?\d))?'
    ConstraintDescription: must be one IPv4 range, like 10.0.0.0/24, or empty
    Default: ""
  ScraperSecurityGroup:
    Type: String
    Description: The security group that may read metrics on port 9464. Empty means that none may.
    AllowedPattern: '(sg-[0-9a-f]+)?'
    ConstraintDescription: must be a security group's id, or empty
    Default: ""
  CloudMapNamespace:
    Type: String
    Description: A private DNS namespace in which the scraper finds the task, as keyturn-<InstallId>.
    AllowedPattern: '(ns-[a-z0-9]+)?'
    ConstraintDescription: must be a Cloud Map namespace's id, or empty
    Default: ""
  # Never empty: an agent with no tier at all runs every tier, without credentials.
  ReadOnlyPolicies:
    Type: String
    Description: >-
      Managed policies for the ReadOnly tier. The default shows resources with their names, tags and
      settings, metrics, and the names of objects in S3. See also ReadOnlySecretDenies.
    AllowedPattern: 'arn:[^\s,]+(,arn:[^\s,]+){0,8}'
    ConstraintDescription: must be 1 to 9 policy ARNs, with commas and no spaces
    Default: arn:aws:iam::aws:policy/job-function/ViewOnlyAccess
  ReadOnlySecretDenies:
    Type: String
    Description: >-
      ENABLED denies the ReadOnly tier, whatever its policies, the known list and describe calls that
      return environment variables, user data, stack parameters, keys or your users' records. It
      leaves names, tags and other settings, and any secret, object or log that your own policies allow.
    AllowedValues: [ENABLED, DISABLED]
    Default: ENABLED
  ReadWritePolicies:
    Type: String
    Description: Managed policies for the ReadWrite tier. Empty means that the tier is denied.
    AllowedPattern: '(arn:[^\s,]+(,arn:[^\s,]+){0,8})?'
    ConstraintDescription: must be up to 9 policy ARNs, with commas and no spaces
    Default: ""
  AdminPolicies:
    Type: String
    Description: Managed policies for the Admin tier. Empty means that the tier is denied.
    AllowedPattern: '(arn:[^\s,]+(,arn:[^\s,]+){0,8})?'
    ConstraintDescription: must be up to 9 policy ARNs, with commas and no spaces
    Default: ""
  TierEd25519Keys:
    Type: String
    Description: >-
      Any Ed25519 key in KMS may be an approver's, so no tier may sign with one or change one. Name
      those that commands need, which the tiers' policies then decide. Never name an approver's.
    AllowedPattern: '(arn:[a-z-]+:kms:[a-z0-9*-]+:[0-9*]+:key/[a-z0-9*-]+(,arn:[a-z-]+:kms:[a-z0-9*-]+:[0-9*]+:key/[a-z0-9*-]+){0,8})?'
    ConstraintDescription: must be up to 9 KMS keys' ARNs, not aliases, with commas and no spaces
    Default: ""
  RetentionDays:
    Type: Number
    Description: Whole days for which output is kept. The log is kept for ever.
    MinValue: 1
    MaxValue: 36500
    Default: 30
  RegionInAddresses:
    Type: String
    Description: >-
      ENABLED ends each address in the outputs with ?region=, so that AWS_REGION cannot redirect it.
      DISABLED is for a program that cannot read that, such as Keyturn 0.1.0's command line.
    AllowedValues: [ENABLED, DISABLED]
    Default: ENABLED

Conditions:
  HasDefaultReadOnly: !Equals [!Ref ReadOnlyPolicies, "arn:aws:iam::aws:policy/job-function/ViewOnlyAccess"]
  HasSecretDenies: !Equals [!Ref ReadOnlySecretDenies, ENABLED]
  HasDnsServers: !Not [!Equals [!Ref DnsServers, ""]]
  HasRegionInAddresses: !Equals [!Ref RegionInAddresses, ENABLED]
  HasReadWrite: !Not [!Equals [!Ref ReadWritePolicies, ""]]
  HasAdmin: !Not [!Equals [!Ref AdminPolicies, ""]]
  HasTierKeys: !Not [!Equals [!Ref TierEd25519Keys, ""]]
  HasScraper: !Not [!Equals [!Ref ScraperSecurityGroup, ""]]
  HasCloudMap: !Not [!Equals [!Ref CloudMapNamespace, ""]]

Resources:
  # ---- What outlives the stack ----

  # A failed first deploy removes the key, which is billed, and the bucket, if it is empty. It keeps
  # the log group, which says why it failed, and the policy of a bucket that is not empty.

  Key:
    Type: AWS::KMS::Key
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      Description: !Sub Keyturn ${InstallId}, for the identity, signing keys and the store
      EnableKeyRotation: true
      KeyPolicy:
        Version: "2012-10-17"
        Statement:
          - Sid: IamPoliciesDecide
            Effect: Allow
            Principal: {AWS: !Sub "arn:${AWS::Partition}:iam::${AWS::AccountId}:root"}
            Action: kms:*
            Resource: "*"
          - Sid: NoCommandOfAnyInstall
            Effect: Deny
            Principal: "*"
            Action: kms:*
            Resource: "*"
            Condition: {"Null": {aws:PrincipalTag/keyturn-tier: "false"}}

  Bucket:
    Type: AWS::S3::Bucket
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      BucketEncryption:
        ServerSideEncryptionConfiguration:
          - BucketKeyEnabled: true
            ServerSideEncryptionByDefault:
              SSEAlgorithm: aws:kms
              KMSMasterKeyID: !GetAtt Key.Arn
      OwnershipControls:
        Rules: [{ObjectOwnership: BucketOwnerEnforced}]
      PublicAccessBlockConfiguration:
        BlockPublicAcls: true
        BlockPublicPolicy: true
        IgnorePublicAcls: true
        RestrictPublicBuckets: true
      VersioningConfiguration: {Status: Enabled}
      LifecycleConfiguration:
        # No rule expires anything below log/.
        Rules:
          - Id: output
            Status: Enabled
            Prefix: !Sub ${InstallId}/output/
            ExpirationInDays: !Ref RetentionDays
            NoncurrentVersionExpiration: {NoncurrentDays: 1}
          - Id: workers
            Status: Enabled
            Prefix: !Sub ${InstallId}/workers/
            ExpiredObjectDeleteMarker: true
            NoncurrentVersionExpiration: {NoncurrentDays: 1}
          - Id: checkpoints
            Status: Enabled
            Prefix: !Sub ${InstallId}/checkpoints/
            ExpiredObjectDeleteMarker: true
            NoncurrentVersionExpiration: {NoncurrentDays: 1}
          - Id: view
            Status: Enabled
            Prefix: !Sub ${InstallId}/view/
            ExpiredObjectDeleteMarker: true
            NoncurrentVersionExpiration: {NoncurrentDays: 1}
          - Id: abandoned-uploads
            Status: Enabled
            # A command may write for a whole day.
            AbortIncompleteMultipartUpload: {DaysAfterInitiation: 2}

  BucketPolicy:
    Type: AWS::S3::BucketPolicy
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      Bucket: !Ref Bucket
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Sid: TlsOnly
            Effect: Deny
            Principal: "*"
            Action: s3:*
            Resource: [!GetAtt Bucket.Arn, !Sub "${Bucket.Arn}/*"]
            Condition: {Bool: {aws:SecureTransport: "false"}}
          - Sid: NobodyDeletesTheLog
            Effect: Deny
            Principal: "*"
            Action: [s3:DeleteObject, s3:DeleteObjectVersion]
            Resource: !Sub ${Bucket.Arn}/${InstallId}/log/*
          - Sid: NobodyOverwritesTheLog
            Effect: Deny
            Principal: "*"
            Action: s3:PutObject
            Resource: !Sub ${Bucket.Arn}/${InstallId}/log/*
            Condition: {"Null": {s3:if-none-match: "true"}}
          - Sid: NoCommandOfAnyInstall
            Effect: Deny
            Principal: "*"
            Action: s3:*
            Resource: [!GetAtt Bucket.Arn, !Sub "${Bucket.Arn}/*"]
            Condition: {"Null": {aws:PrincipalTag/keyturn-tier: "false"}}

  LogGroup:
    Type: AWS::Logs::LogGroup
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      RetentionInDays: 365

  # ---- What ECS may do to start the task ----

  ExecutionRole:
    Type: AWS::IAM::Role
    Properties:
      Path: /keyturn/
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: {Service: ecs-tasks.amazonaws.com}
            Action: sts:AssumeRole
            Condition:
              StringEquals: {aws:SourceAccount: !Ref AWS::AccountId}
              ArnLike: {aws:SourceArn: !Sub "arn:${AWS::Partition}:ecs:${AWS::Region}:${AWS::AccountId}:*"}
      Policies:
        - PolicyName: start-the-task
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Sid: ReadTheToken
                Effect: Allow
                Action: secretsmanager:GetSecretValue
                Resource: !Ref InstallTokenSecret
              - Sid: WriteLogs
                Effect: Allow
                Action: [logs:CreateLogStream, logs:PutLogEvents]
                Resource: !GetAtt LogGroup.Arn
              - Sid: SignInToEcr
                Effect: Allow
                Action: ecr:GetAuthorizationToken
                Resource: "*" # This action takes no resource.
              - Sid: PullTheTwoImages
                Effect: Allow
                Action: [ecr:BatchCheckLayerAvailability, ecr:BatchGetImage, ecr:GetDownloadUrlForLayer]
                # The name between ECR's host and the tag or digest; "none" for another registry.
                # CloudFormation cannot split at the first slash alone, so each ending that ECR's
                # hosts have is replaced with a "|".
                Resource:
                  - !Sub
                    - arn:${AWS::Partition}:ecr:*:*:repository/${Name}
                    - Name: !Select [0, !Split ["@", !Select [0, !Split [":", !Select [1, !Split ["|",
                        !Join ["|", !Split [.amazonaws.com/,
                        !Join ["|", !Split [.on.aws/,
                        !Join ["|", !Split [.amazonaws.com.cn/,
                        !Join ["|", !Split [.amazonwebservices.com.cn/,
                        !Join ["|", !Split [.amazonaws.eu/,
                        !Join ["|", !Split [.adc-e.uk/,
                        !Join ["|", !Split [.ic.gov/,
                        !Join ["|", !Split [.sgov.gov/,
                        !Sub "${AgentImage}:|none"]]]]]]]]]]]]]]]]]]]]]]
                  - !Sub
                    - arn:${AWS::Partition}:ecr:*:*:repository/${Name}
                    - Name: !Select [0, !Split ["@", !Select [0, !Split [":", !Select [1, !Split ["|",
                        !Join ["|", !Split [.amazonaws.com/,
                        !Join ["|", !Split [.on.aws/,
                        !Join ["|", !Split [.amazonaws.com.cn/,
                        !Join ["|", !Split [.amazonwebservices.com.cn/,
                        !Join ["|", !Split [.amazonaws.eu/,
                        !Join ["|", !Split [.adc-e.uk/,
                        !Join ["|", !Split [.ic.gov/,
                        !Join ["|", !Split [.sgov.gov/,
                        !Sub "${RunnerImage}:|none"]]]]]]]]]]]]]]]]]]]]]]

  # ---- What the agent may do ----

  TaskRole:
    Type: AWS::IAM::Role
    Properties:
      Path: /keyturn/
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: {Service: ecs-tasks.amazonaws.com}
            Action: sts:AssumeRole
            Condition:
              StringEquals: {aws:SourceAccount: !Ref AWS::AccountId}
              ArnLike: {aws:SourceArn: !Sub "arn:${AWS::Partition}:ecs:${AWS::Region}:${AWS::AccountId}:*"}

  # Apart from its role, because it names the tiers' roles and they name that role.
  TaskPolicy:
    Type: AWS::IAM::Policy
    Properties:
      PolicyName: agent
      Roles: [!Ref TaskRole]
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Sid: MintAndReadTheIdentity
            Effect: Allow
            Action: [ssm:GetParameter, ssm:PutParameter]
            Resource: !Sub arn:${AWS::Partition}:ssm:${AWS::Region}:${AWS::AccountId}:parameter/keyturn/${InstallId}/identity
          - Sid: NeverReplaceTheIdentity
            Effect: Deny
            Action: ssm:PutParameter
            Resource: "*"
            Condition: {StringEquals: {ssm:Overwrite: "true"}}
          - Sid: ReadTrust
            Effect: Allow
            Action: [ssm:GetParameter, ssm:GetParameters, ssm:GetParametersByPath]
            Resource:
              - !Sub arn:${AWS::Partition}:ssm:${AWS::Region}:${AWS::AccountId}:parameter/keyturn/${InstallId}/trust
              - !Sub arn:${AWS::Partition}:ssm:${AWS::Region}:${AWS::AccountId}:parameter/keyturn/${InstallId}/trust/*
          - Sid: UseTheKeyForTheVault
            Effect: Allow
            Action: [kms:Decrypt, kms:Encrypt]
            Resource: !GetAtt Key.Arn
            Condition:
              StringEquals: {kms:ViaService: !Sub "ssm.${AWS::Region}.amazonaws.com"}
              StringLike:
                kms:EncryptionContext:PARAMETER_ARN: !Sub arn:${AWS::Partition}:ssm:${AWS::Region}:${AWS::AccountId}:parameter/keyturn/${InstallId}/*
          # A key's own policy, or a grant, could otherwise let the agent sign as an approver.
          - Sid: NoEd25519Key
            Effect: Deny
            Action: kms:*
            Resource: "*"
            Condition: {StringEquals: {kms:KeySpec: ECC_NIST_EDWARDS25519}}
          # With no condition on the prefix, or S3 would answer 403 for an object that is missing.
          - Sid: ListTheStore
            Effect: Allow
            Action: s3:ListBucket
            Resource: !GetAtt Bucket.Arn
          - Sid: ReadTheLog
            Effect: Allow
            Action: s3:GetObject
            Resource: !Sub ${Bucket.Arn}/${InstallId}/log/*
          - Sid: AppendToTheLog
            Effect: Allow
            Action: s3:PutObject
            Resource: !Sub ${Bucket.Arn}/${InstallId}/log/*
            Condition: {"Null": {s3:if-none-match: "false"}}
          - Sid: KeepOutputAndWorkingFiles
            Effect: Allow
            Action: [s3:AbortMultipartUpload, s3:DeleteObject, s3:GetObject, s3:PutObject]
            Resource:
              - !Sub ${Bucket.Arn}/${InstallId}/output/*
              - !Sub ${Bucket.Arn}/${InstallId}/workers/*
              - !Sub ${Bucket.Arn}/${InstallId}/checkpoints/*
          - Sid: KeepTheView
            Effect: Allow
            Action: [s3:GetObject, s3:PutObject]
            Resource: !Sub ${Bucket.Arn}/${InstallId}/view/*
          - Sid: UseTheKeyForTheStore
            Effect: Allow
            Action: [kms:Decrypt, kms:GenerateDataKey]
            Resource: !GetAtt Key.Arn
            Condition:
              StringEquals:
                kms:ViaService: !Sub s3.${AWS::Region}.amazonaws.com
                kms:EncryptionContext:aws:s3:arn: !GetAtt Bucket.Arn
          - Sid: MintCredentialsForCommands
            Effect: Allow
            Action: sts:AssumeRole
            Resource:
              - !GetAtt ReadOnlyRole.Arn
              - !If [HasReadWrite, !GetAtt ReadWriteRole.Arn, !Ref AWS::NoValue]
              - !If [HasAdmin, !GetAtt AdminRole.Arn, !Ref AWS::NoValue]
            Condition: {StringLike: {sts:RoleSessionName: cmd-*}}

  # ---- What commands may do ----

  # These outrank whatever a tier's own policies allow.
  TierDenies:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      Path: /keyturn/
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          # The parents too: a recursive read of a path ignores a Deny on what lies below it.
          - Sid: NoVaultOrSigningKeyOfAnyInstall
            Effect: Deny
            Action: ssm:*
            Resource:
              - !Sub arn:${AWS::Partition}:ssm:*:*:parameter/keyturn
              - !Sub arn:${AWS::Partition}:ssm:*:*:parameter/keyturn/*
              - !Sub arn:${AWS::Partition}:ssm:*:*:parameter/keyturn-keys
              - !Sub arn:${AWS::Partition}:ssm:*:*:parameter/keyturn-keys/*
          - Sid: NoReadFromTheRootPath
            Effect: Deny
            Action: ssm:GetParametersByPath
            NotResource: !Sub arn:${AWS::Partition}:ssm:*:*:parameter/?*
          - Sid: NoDecryptingThemUnderAnyKey
            Effect: Deny
            Action: kms:*
            Resource: "*"
            Condition:
              StringLike:
                kms:EncryptionContext:PARAMETER_ARN: ["*:parameter/keyturn/*", "*:parameter/keyturn-keys/*"]
          # Only a key of this spec can sign a consent. Unlike a tag or an alias, a spec cannot be
          # forgotten or changed. Grants, key policies, aliases and replicas all lead to a signature.
          - Sid: NoSigningWithOrChangingAnEd25519Key
            Effect: Deny
            NotAction: [kms:CreateKey, kms:Describe*, kms:Get*, kms:List*, kms:Verify]
            Resource: !If [HasTierKeys, !Ref AWS::NoValue, "*"]
            NotResource: !If [HasTierKeys, !Split [",", !Ref TierEd25519Keys], !Ref AWS::NoValue]
            Condition: {StringEquals: {kms:KeySpec: ECC_NIST_EDWARDS25519}}
          - Sid: NoKeyStoreOrToken
            Effect: Deny
            Action: [kms:*, s3:*, secretsmanager:*]
            Resource:
              - !GetAtt Key.Arn
              - !GetAtt Bucket.Arn
              - !Sub ${Bucket.Arn}/*
              - !Ref InstallTokenSecret
          - Sid: NoChangingPassingOrAssumingKeyturnsRoles
            Effect: Deny
            Action: [iam:*, sts:*]
            Resource:
              - !Sub arn:${AWS::Partition}:iam::${AWS::AccountId}:role/keyturn/*
              - !Sub arn:${AWS::Partition}:iam::${AWS::AccountId}:policy/keyturn/*
          - Sid: NoChangingOrEnteringTheTask
            Effect: Deny
            Action: [ecs:*, ssm:StartSession]
            Resource:
              - !Sub arn:${AWS::Partition}:ecs:*:${AWS::AccountId}:cluster/keyturn-*
              - !Sub arn:${AWS::Partition}:ecs:*:${AWS::AccountId}:service/keyturn-*
              - !Sub arn:${AWS::Partition}:ecs:*:${AWS::AccountId}:task/keyturn-*
              - !Sub arn:${AWS::Partition}:ecs:*:${AWS::AccountId}:task-definition/keyturn-*
          - Sid: NoChangingTheStackItsLogsOrItsFirewall
            Effect: Deny
            Action: [cloudformation:*, ec2:*, logs:*]
            Resource:
              - !Ref AWS::StackId
              - !Sub arn:${AWS::Partition}:logs:${AWS::Region}:${AWS::AccountId}:log-group:${LogGroup}
              - !GetAtt LogGroup.Arn
              - !Sub arn:${AWS::Partition}:ec2:${AWS::Region}:${AWS::AccountId}:security-group/${SecurityGroup.GroupId}

  ReadOnlyRole:
    Type: AWS::IAM::Role
    Properties:
      Path: /keyturn/
      Tags: [{Key: keyturn-tier, Value: ReadOnly}]
      ManagedPolicyArns: !Split
        - ","
        - !If
          - HasDefaultReadOnly # A parameter's default cannot name the partition.
          - !Sub ${TierDenies},arn:${AWS::Partition}:iam::aws:policy/job-function/ViewOnlyAccess
          - !Sub ${TierDenies},${ReadOnlyPolicies}
      # Calls that only list or describe, and yet return what may be secret: those of ViewOnlyAccess
      # v49, and a few that return the same under another name. Inline, because a role takes only
      # 10 managed policies.
      Policies: !If
        - HasSecretDenies
        - - PolicyName: no-secrets
            PolicyDocument:
              Version: "2012-10-17"
              Statement:
                - Sid: NoEnvironmentVariablesOrArguments
                  Effect: Deny
                  Resource: "*"
                  Action:
                    - airflow:GetEnvironment
                    - airflow-serverless:GetWorkflow*
                    - appconfig:GetExtensionAssociation
                    - batch:DescribeJobDefinitions
                    - batch:DescribeJobs
                    - codebuild:BatchGetBuild*
                    - codebuild:BatchGetProjects
                    - datapipeline:DescribePipelines
                    - devicefarm:ListProjects
                    - devicefarm:ListRuns
                    - ecs:DescribeDaemonTaskDefinition
                    - ecs:DescribeExpressGatewayService
                    - ecs:DescribeTaskDefinition
                    - ecs:DescribeTasks
                    - eks:DescribeAddon
                    - eks:DescribeUpdate
                    - elasticbeanstalk:DescribeConfigurationSettings
                    - elasticmapreduce:ListBootstrapActions
                    - elasticmapreduce:ListInstanceFleets
                    - elasticmapreduce:ListInstanceGroups
                    - elasticmapreduce:ListSessions
                    - elasticmapreduce:ListSteps
                    - gamelift:ListContainerGroupDefinition*
                    - glue:GetJob
                    - glue:GetJobRun*
                    - glue:GetJobs
                    - glue:ListSessions
                    - lambda:GetFunction
                    - lambda:GetFunctionConfiguration
                    - lambda:ListFunctions
                    - lambda:ListMicrovmImageVersions
                    - lambda:ListVersionsByFunction
                    - opsworks:Describe*
                    - sagemaker:Describe*
                    - sagemaker:ListAppImageConfigs
                    - sagemaker:ListCandidatesForAutoMLJob
                    - sagemaker:ListInferenceRecommendationsJobSteps
                    - sagemaker:ListPipelineExecutionSteps
                    - sagemaker:ListPipelineParametersForExecution
                    - sagemaker:ListTrainingJobsForHyperParameterTuningJob
                - Sid: NoUserData
                  Effect: Deny
                  Resource: "*"
                  Action:
                    - autoscaling:DescribeLaunchConfigurations
                    - ec2:DescribeInstanceAttribute
                    - ec2:DescribeLaunchTemplateVersions
                    - ec2:DescribeSpotFleetRequests
                    - ec2:DescribeSpotInstanceRequests
                    - ec2:GetLaunchTemplateData
                - Sid: NoParametersOrRecordedRequests
                  Effect: Deny
                  Resource: "*"
                  Action:
                    - autoscaling:DescribeLifecycleHooks
                    - cloudformation:DescribeChangeSet
                    - cloudformation:DescribeStacks
                    - cloudformation:GetTemplate*
                    - cloudformation:ListExports
                    - cloudformation:ListResources
                    - cloudformation:ListStackInstanceResourceDrifts
                    - cloudtrail:LookupEvents
                    - codedeploy:BatchGetApplicationRevisions
                    - codedeploy:BatchGetDeployment*
                    - codedeploy:GetApplicationRevision
                    - codedeploy:GetDeployment
                    - codedeploy:GetDeploymentGroup
                    - codedeploy:GetDeploymentInstance
                    - codedeploy:GetDeploymentTarget
                    - codedeploy:ListApplicationRevisions
                    - config:DescribeConfigRules
                    - config:DescribeConformancePacks
                    - config:DescribeOrganizationConfigRules
                    - config:DescribeOrganizationConformancePacks
                    - config:DescribeRemediationConfigurations
                    - events:ListTargetsByRule
                # Table properties, headers and the URLs of webhooks and streams often hold one.
                - Sid: NoKeysOrConnectionStrings
                  Effect: Deny
                  Resource: "*"
                  Action:
                    - aidevops:GetService
                    - aidevops:ListServices
                    - aidevops:ListWebhooks
                    - athena:ListDatabases
                    - athena:ListTableMetadata
                    - bedrock:GetDataSource
                    - bedrock:GetKnowledgeBase
                    - bedrock-agentcore:GetConfigurationBundle*
                    - bedrock-agentcore:GetGatewayTarget
                    - bedrock-agentcore:GetPolicyEngine
                    - bedrock-agentcore:GetRegistryRecord
                    - cloudfront:ListDistributions*
                    - cloudwatch:GetIntegration
                    - cloudwatch:GetSpaceCredentials*
                    - cloudwatch:ListIntegrations
                    - directconnect:DescribeRouterConfiguration
                    - directconnect:DescribeVirtualInterfaces
                    - ds:DescribeDirectories
                    - ec2:DescribeBundleTasks
                    - ec2:DescribeConversionTasks
                    - ec2:DescribeImport*
                    - ec2:DescribeVerifiedAccessTrustProviders
                    - ec2:DescribeVpnConnections
                    - eks:DescribeEksAnywhereSubscription
                    - eks:ListEksAnywhereSubscriptions
                    - firehose:DescribeDeliveryStream
                    - glue:GetTable*
                    - lex:GetBotChannelAssociations
                    - medialive:DescribeInput
                    - medialive:ListInputs
                    - opsworks-cm:DescribeServers
                    - qbusiness:GetDataSource
                    - rds:DescribeDBProxyTargetGroups
                    - rds:DescribeOptionGroups
                    - sagemaker:ListCodeRepositories
                    - sns:GetPlatformApplicationAttributes
                    - sns:GetSubscriptionAttributes
                    - sns:ListPlatformApplications
                    - sns:ListSubscriptions*
                    - wafv2:ListAPIKeys
                - Sid: NoRecordsOfYourUsers
                  Effect: Deny
                  Resource: "*"
                  Action:
                    - cognito-idp:ListDevices
                    - cognito-idp:ListUsers*
                    - connect:ListContactEvaluations
                    - connect:ListContactReferences
                    - connect:ListDataTable*Values
                    - connect:ListRealtimeContactAnalysisSegments*
                    - lex:GetUtterancesView
                    - mobiletargeting:GetCampaigns
                    - mobiletargeting:GetSegments
                    - ses:ListContacts
                    - ses:ListMembersOfAddressList
                    - ses:ListSuppressedDestinations
                    - sns:GetEndpointAttributes
                    - sns:ListEndpointsByPlatformApplication
                    - sns:ListPhoneNumbersOptedOut
                    - workmail:DescribeUser
                # Some of these return a presigned URL, which opens the data.
                - Sid: NoDataQueriesOrPrompts
                  Effect: Deny
                  Resource: "*"
                  Action:
                    - aiops:GetInvestigation
                    - aiops:ListInvestigationEvents
                    - aws-external-anthropic:Get*
                    - aws-external-anthropic:ListAgents
                    - bedrock:ExportAutomatedReasoningPolicyVersion
                    - bedrock:GetAgent
                    - bedrock:GetAgentActionGroup
                    - bedrock:GetAgentCollaborator
                    - bedrock:GetAgentVersion
                    - bedrock:GetAutomatedReasoningPolicy*
                    - bedrock:GetEvaluationJob
                    - bedrock:GetExecutionFlowSnapshot
                    - bedrock:GetFlow
                    - bedrock:GetFlowVersion
                    - bedrock:GetRetrievalInstruction
                    - bedrock:ListAgentCollaborators
                    - bedrock:ListDataAutomationLibraryEntities
                    - bedrock-agentcore:GetEvaluator
                    - bedrock-agentcore:GetMemory
                    - cloudwatch:GetInsightRuleReport
                    - cloudwatch:GetOmniThread
                    - cloudwatch:GetRecords
                    - cloudwatch:GetTelemetryQueryResults
                    - cognito-idp:ListUserImportJobs
                    - devicefarm:ListArtifacts
                    - devicefarm:ListRemoteAccessSessions
                    - devicefarm:ListSamples
                    - devicefarm:ListTestGridSession*
                    - devicefarm:ListUploads
                    - gamelift:ListGameServers
                    - glacier:DescribeJob
                    - glacier:ListJobs
                    - iot:ListThings
                    - logs:DescribeQueries
                    - logs:DescribeQueryDefinitions
                    - qapps:GetQApp
                    - redshift:ViewQueriesInConsole
                    - securityagent:BatchGet*Tasks
                    - securityagent:ListPentestJobsForPentest
                    - ses:ListAddressListImportJobs
                # API Gateway has one action for every read. This leaves the lists of APIs.
                - Sid: NoStageVariablesHeadersOrApiKeys
                  Effect: Deny
                  Action: apigateway:GET
                  Resource:
                    - !Sub arn:${AWS::Partition}:apigateway:*::/apikeys*
                    - !Sub arn:${AWS::Partition}:apigateway:*::/apis/*
                    - !Sub arn:${AWS::Partition}:apigateway:*::/restapis/*
                    - !Sub arn:${AWS::Partition}:apigateway:*::/usageplans/*
        - !Ref AWS::NoValue
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: {AWS: !GetAtt TaskRole.Arn}
            Action: sts:AssumeRole
            Condition: {StringLike: {sts:RoleSessionName: cmd-*}}

  ReadWriteRole:
    Type: AWS::IAM::Role
    Condition: HasReadWrite
    Properties:
      Path: /keyturn/
      Tags: [{Key: keyturn-tier, Value: ReadWrite}]
      ManagedPolicyArns: !Split [",", !Sub "${TierDenies},${ReadWritePolicies}"]
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: {AWS: !GetAtt TaskRole.Arn}
            Action: sts:AssumeRole
            Condition: {StringLike: {sts:RoleSessionName: cmd-*}}

  AdminRole:
    Type: AWS::IAM::Role
    Condition: HasAdmin
    Properties:
      Path: /keyturn/
      Tags: [{Key: keyturn-tier, Value: Admin}]
      ManagedPolicyArns: !Split [",", !Sub "${TierDenies},${AdminPolicies}"]
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: {AWS: !GetAtt TaskRole.Arn}
            Action: sts:AssumeRole
            Condition: {StringLike: {sts:RoleSessionName: cmd-*}}

  # ---- What your approvers need. The stack attaches it to nobody ----

  # Retained: IAM refuses to delete a policy that is attached, and approvers still read the log.
  ApproverPolicy:
    Type: AWS::IAM::ManagedPolicy
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      Path: /keyturn/
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Sid: KeepTrustAndSigningKeys
            Effect: Allow
            Action: [ssm:DeleteParameter, ssm:GetParameter, ssm:GetParametersByPath, ssm:PutParameter]
            Resource:
              - !Sub arn:${AWS::Partition}:ssm:${AWS::Region}:${AWS::AccountId}:parameter/keyturn/${InstallId}/trust
              - !Sub arn:${AWS::Partition}:ssm:${AWS::Region}:${AWS::AccountId}:parameter/keyturn/${InstallId}/trust/*
              - !Sub arn:${AWS::Partition}:ssm:${AWS::Region}:${AWS::AccountId}:parameter/keyturn-keys/${InstallId}/*
          # To learn which KMS key the identity and a signing key are under. It shows no value.
          - Sid: DescribeParametersInThisRegion
            Effect: Allow
            Action: ssm:DescribeParameters
            Resource: "*" # This action takes no resource.
            Condition: {StringEquals: {aws:RequestedRegion: !Ref AWS::Region}}
          - Sid: UseTheKeyForThose
            Effect: Allow
            Action: [kms:Decrypt, kms:Encrypt]
            Resource: !GetAtt Key.Arn
            Condition:
              StringEquals: {kms:ViaService: !Sub "ssm.${AWS::Region}.amazonaws.com"}
              StringLike:
                kms:EncryptionContext:PARAMETER_ARN:
                  - !Sub arn:${AWS::Partition}:ssm:${AWS::Region}:${AWS::AccountId}:parameter/keyturn/${InstallId}/trust/*
                  - !Sub arn:${AWS::Partition}:ssm:${AWS::Region}:${AWS::AccountId}:parameter/keyturn-keys/${InstallId}/*
          # Whoever may read a parameter may decrypt it under SSM's default key.
          - Sid: NoSigningKeyUnderTheDefaultKey
            Effect: Deny
            Action: kms:Encrypt
            Resource: "*"
            Condition:
              ForAnyValue:StringEquals: {kms:ResourceAliases: alias/aws/ssm}
              StringLike:
                kms:EncryptionContext:PARAMETER_ARN: !Sub arn:${AWS::Partition}:ssm:*:${AWS::AccountId}:parameter/keyturn-keys/${InstallId}/*
          - Sid: ReadTheStore
            Effect: Allow
            Action: [s3:GetObject, s3:ListBucket]
            Resource: [!GetAtt Bucket.Arn, !Sub "${Bucket.Arn}/${InstallId}/*"]
          - Sid: UseTheKeyForTheStore
            Effect: Allow
            Action: kms:Decrypt
            Resource: !GetAtt Key.Arn
            Condition:
              StringEquals:
                kms:ViaService: !Sub s3.${AWS::Region}.amazonaws.com
                kms:EncryptionContext:aws:s3:arn: !GetAtt Bucket.Arn

  # ---- The network ----

  SecurityGroup:
    Type: AWS::EC2::SecurityGroup
    Properties:
      GroupDescription: The Keyturn agent and its commands
      VpcId: !Ref Vpc
      SecurityGroupEgress:
        - Description: HTTPS to the control plane, the registry and AWS
          IpProtocol: tcp
          FromPort: 443
          ToPort: 443
          CidrIp: 0.0.0.0/0
        # Amazon's own DNS needs no rule.
        - !If
          - HasDnsServers
          - {Description: DNS, IpProtocol: udp, FromPort: 53, ToPort: 53, CidrIp: !Ref DnsServers}
          - !Ref AWS::NoValue
        - !If
          - HasDnsServers
          - {Description: DNS, IpProtocol: tcp, FromPort: 53, ToPort: 53, CidrIp: !Ref DnsServers}
          - !Ref AWS::NoValue

  MetricsIngress:
    Type: AWS::EC2::SecurityGroupIngress
    Condition: HasScraper
    Properties:
      Description: Metrics
      GroupId: !GetAtt SecurityGroup.GroupId
      SourceSecurityGroupId: !Ref ScraperSecurityGroup
      IpProtocol: tcp
      FromPort: 9464
      ToPort: 9464

  DnsName:
    Type: AWS::ServiceDiscovery::Service
    Condition: HasCloudMap
    Properties:
      Name: !Sub keyturn-${InstallId}
      NamespaceId: !Ref CloudMapNamespace
      DnsConfig:
        RoutingPolicy: MULTIVALUE
        DnsRecords: [{Type: A, TTL: 15}]
      HealthCheckCustomConfig: {FailureThreshold: 1}

  # ---- The task ----

  Cluster:
    Type: AWS::ECS::Cluster
    Properties:
      ClusterName: !Sub keyturn-${InstallId}

  TaskDefinition:
    Type: AWS::ECS::TaskDefinition
    Properties:
      Family: !Sub keyturn-${InstallId}
      RequiresCompatibilities: [FARGATE]
      RuntimePlatform: {OperatingSystemFamily: LINUX, CpuArchitecture: !Ref Architecture}
      NetworkMode: awsvpc
      Cpu: "512"
      Memory: "2048"
      ExecutionRoleArn: !GetAtt ExecutionRole.Arn
      TaskRoleArn: !GetAtt TaskRole.Arn
      Volumes: [{Name: socket}, {Name: work}, {Name: state}]
      ContainerDefinitions:
        - Name: agent
          Image: !Ref AgentImage
          Command: [agent, run]
          Essential: true
          User: "10001:10001"
          ReadonlyRootFilesystem: true
          LinuxParameters:
            Capabilities: {Drop: [ALL]}
          MemoryReservation: 512
          MountPoints: [{SourceVolume: socket, ContainerPath: /run/keyturn}]
          PortMappings: [{Name: metrics, ContainerPort: 9464, Protocol: tcp}]
          Secrets: [{Name: KEYTURN_INSTALL_TOKEN, ValueFrom: !Ref InstallTokenSecret}]
          Environment:
            - {Name: AWS_DEFAULT_REGION, Value: !Ref AWS::Region}
            - {Name: KEYTURN_CONTROL_PLANE, Value: !Ref ControlPlane}
            - {Name: KEYTURN_INSTALL_ID, Value: !Ref InstallId}
            # No ?region= in these two: the image may be 0.1.0's, which cannot read it.
            - {Name: KEYTURN_VAULT, Value: !Sub "ssm:///keyturn/${InstallId}"}
            - {Name: KEYTURN_STORE, Value: !Sub "s3://${Bucket}/${InstallId}"}
            - {Name: KEYTURN_KMS_KEY, Value: !GetAtt Key.Arn}
            - {Name: KEYTURN_RUNNER, Value: /run/keyturn/runner.sock}
            - {Name: KEYTURN_LISTEN, Value: !If [HasScraper, "0.0.0.0:9464", "127.0.0.1:9464"]}
            - {Name: KEYTURN_RETENTION_DAYS, Value: !Ref RetentionDays}
            # The agent needs up to 8 s more, and Fargate waits 120 s at most.
            - {Name: KEYTURN_SHUTDOWN_GRACE, Value: "100"}
            - Name: KEYTURN_AWS_ROLES
              Value: !Join
                - ""
                - - !Sub ReadOnly=${ReadOnlyRole.Arn}
                  - !If [HasReadWrite, !Sub ",ReadWrite=${ReadWriteRole.Arn}", ""]
                  - !If [HasAdmin, !Sub ",Admin=${AdminRole.Arn}", ""]
          StopTimeout: 120
          # ECS stops containers in the reverse order, so the runner stays through the grace.
          DependsOn: [{ContainerName: runner, Condition: START}]
          # Not /readyz: a restart mends no outage, and would interrupt commands.
          HealthCheck:
            Command:
              - CMD
              - python3
              - -ISc
              - |
                import http.client
                agent = http.client.HTTPConnection("127.0.0.1", 9464, timeout=8)
                agent.request("GET", "/healthz")
                raise SystemExit(agent.getresponse().status != 200)
            Interval: 30
            Timeout: 15
            Retries: 5
            StartPeriod: 60
          LogConfiguration:
            LogDriver: awslogs
            Options:
              awslogs-group: !Ref LogGroup
              awslogs-region: !Ref AWS::Region
              awslogs-stream-prefix: keyturn
              mode: non-blocking

        # No health check: ECS would start it among the commands, with the path to the task role's
        # credentials in its environment. The runner drops that path as it starts.
        - Name: runner
          Image: !Ref RunnerImage
          # A volume's mode on Fargate depends on the image, so set it: commands may not enter the
          # socket's directory, nor leave files for each other in /var/tmp. /var/lib/keyturn is empty
          # here, but the agent asks to hide it, and without Landlock no command starts while it is open.
          EntryPoint: [sh, -ec]
          Command:
            - |
              chown 10001:10001 /run/keyturn
              chmod 700 /run/keyturn
              chown 0:0 /var/tmp /var/lib/keyturn
              chmod 755 /var/tmp
              chmod 700 /var/lib/keyturn
              exec keyturn runner --socket /run/keyturn/runner.sock
          Essential: true
          # Root only in order to give each command a uid of its own.
          User: "0:0"
          ReadonlyRootFilesystem: true
          LinuxParameters:
            # Fargate cannot drop all and add some back. This leaves CHOWN, DAC_OVERRIDE, FOWNER,
            # KILL, SETGID and SETUID.
            Capabilities:
              Drop: [AUDIT_WRITE, FSETID, MKNOD, NET_BIND_SERVICE, NET_RAW, SETFCAP, SETPCAP, SYS_CHROOT]
          # Below the task's, so that commands cannot take the agent's memory.
          Memory: 1536
          MountPoints:
            - {SourceVolume: socket, ContainerPath: /run/keyturn}
            - {SourceVolume: work, ContainerPath: /var/tmp}
            - {SourceVolume: state, ContainerPath: /var/lib/keyturn}
          StopTimeout: 120
          LogConfiguration:
            LogDriver: awslogs
            Options:
              awslogs-group: !Ref LogGroup
              awslogs-region: !Ref AWS::Region
              awslogs-stream-prefix: keyturn
              mode: non-blocking

  Service:
    Type: AWS::ECS::Service
    DependsOn: [BucketPolicy, TaskPolicy]
    Properties:
      ServiceName: keyturn-agent
      Cluster: !Ref Cluster
      TaskDefinition: !Ref TaskDefinition
      LaunchType: FARGATE
      PlatformVersion: LATEST
      DesiredCount: 1
      EnableExecuteCommand: false
      PropagateTags: SERVICE
      # Two agents may overlap: they agree through the log.
      DeploymentConfiguration:
        MinimumHealthyPercent: 100
        MaximumPercent: 200
        DeploymentCircuitBreaker: {Enable: true, Rollback: true}
      NetworkConfiguration:
        AwsvpcConfiguration:
          AssignPublicIp: !Ref PublicIp
          SecurityGroups: [!GetAtt SecurityGroup.GroupId]
          Subnets: !Ref Subnets
      ServiceRegistries: !If [HasCloudMap, [{RegistryArn: !GetAtt DnsName.Arn}], !Ref AWS::NoValue]

Outputs:
  # Always with the region: every command line that has `connect` can read it.
  HowToConnect:
    Description: Start here, on your own machine. It offers to make and pin a key, without which nothing runs
    Value: !Sub >-
      keyturn connect --store 's3://${Bucket}/${InstallId}?region=${AWS::Region}'
      --vault 'ssm:///keyturn/${InstallId}?region=${AWS::Region}'
  HowToLimitWhatLeaves:
    Description: >-
      Recommended, after HowToConnect. Commands then reach only the hosts that you list, and secrets
      in their output are masked. This list holds only ECS's API; add what your vendor's scripts need
    Value: !Sub >-
      keyturn policy set --redact on
      --network ReadOnly=ecs.${AWS::Region}.${AWS::URLSuffix}:443
  Vault:
    Description: KEYTURN_VAULT
    Value: !Sub
      - ssm:///keyturn/${InstallId}${Query}
      - Query: !If [HasRegionInAddresses, !Sub "?region=${AWS::Region}", ""]
  Store:
    Description: KEYTURN_STORE
    Value: !Sub
      - s3://${Bucket}/${InstallId}${Query}
      - Query: !If [HasRegionInAddresses, !Sub "?region=${AWS::Region}", ""]
  KmsKey:
    Description: KEYTURN_KMS_KEY, for a signing key that is kept in SSM
    Value: !GetAtt Key.Arn
  HowToPin:
    Description: In place of HowToConnect, this sets variables, and makes and pins a key on your own machine
    Value: !Sub
      - >-
        export AWS_REGION=${AWS::Region} AWS_DEFAULT_REGION=${AWS::Region}
        KEYTURN_KMS_KEY=${Key.Arn}
        KEYTURN_VAULT=ssm:///keyturn/${InstallId}${Query}
        KEYTURN_STORE=s3://${Bucket}/${InstallId}${Query};
        keyturn key new && keyturn key pin
      - Query: !If [HasRegionInAddresses, !Sub "?region=${AWS::Region}", ""]
  HowToPinWithKeyInSsm:
    Description: Or run this, to keep the key in SSM under KmsKey, where every approver can read it
    Value: !Sub
      - >-
        export AWS_REGION=${AWS::Region} AWS_DEFAULT_REGION=${AWS::Region}
        KEYTURN_KMS_KEY=${Key.Arn}
        KEYTURN_KEY=ssm:///keyturn-keys/${InstallId}/approver${Query}
        KEYTURN_VAULT=ssm:///keyturn/${InstallId}${Query}
        KEYTURN_STORE=s3://${Bucket}/${InstallId}${Query};
        keyturn key new && keyturn key pin
      - Query: !If [HasRegionInAddresses, !Sub "?region=${AWS::Region}", ""]
  ApproverPolicy:
    Description: Attach this to those who approve commands
    Value: !Ref ApproverPolicy
  SecurityGroup:
    Description: The task's security group, which commands share
    Value: !GetAtt SecurityGroup.GroupId
  LogGroup:
    Description: The agent's and the runner's logs
    Value: !Ref LogGroup
