# What aws.yaml needs in the account, as a CloudFormation stack. Create it once; see docs/how-to/cluster.md.
# Left to itself, Ray opens SSH to every address and gives the head full access to EC2 and S3.
AWSTemplateFormatVersion: "2010-09-09"
Description: The firewall and the head's permissions for mlcc-ray clusters

Parameters:
  SshFrom:
    Description: The addresses that may use SSH, such as 203.0.113.7/32
    Type: String
    AllowedPattern: '(\d{1,3}\.){3}\d{1,3}/(1[6-9]|2\d|3[0-2])'
    ConstraintDescription: must be an IPv4 range no wider than /16, such as 203.0.113.7/32
  Bucket:
    Description: The S3 bucket for results. It is not part of this stack, so it outlives it.
    Type: String
    AllowedPattern: '[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]'

Resources:
  Firewall:
    Type: AWS::EC2::SecurityGroup
    Properties:
      GroupDescription: SSH from one range, and all traffic between the nodes
      SecurityGroupIngress:
        - {IpProtocol: tcp, FromPort: 22, ToPort: 22, CidrIp: {Ref: SshFrom}}

  BetweenNodes:
    Type: AWS::EC2::SecurityGroupIngress
    Properties:
      GroupId: {"Fn::GetAtt": [Firewall, GroupId]}
      SourceSecurityGroupId: {"Fn::GetAtt": [Firewall, GroupId]}
      IpProtocol: "-1"

  # Lets aws.yaml find the firewall by a fixed name. Without it, `ray up` stops before it creates anything.
  NodeTemplate:
    Type: AWS::EC2::LaunchTemplate
    Properties:
      LaunchTemplateName: mlcc-ray-node
      LaunchTemplateData:
        SecurityGroupIds: [{"Fn::GetAtt": [Firewall, GroupId]}]

  # Only the head gets a role: it launches the workers, and the sweep on it writes all results.
  HeadRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - {Effect: Allow, Principal: {Service: ec2.amazonaws.com}, Action: "sts:AssumeRole"}
      Policies:
        - PolicyName: mlcc-ray-head
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: ["ec2:Describe*", "ec2:RunInstances"]
                Resource: "*"
              - Effect: Allow
                Action: "ec2:CreateTags"
                Resource: "*"
                Condition: {StringEquals: {"ec2:CreateAction": RunInstances}}
              - Effect: Allow
                Action: ["ec2:CreateTags", "ec2:TerminateInstances"]
                Resource: "*"
                Condition: {StringLike: {"aws:ResourceTag/ray-cluster-name": "mlcc-ray*"}}
              - Effect: Allow  # An account's first spot request creates this role.
                Action: "iam:CreateServiceLinkedRole"
                Resource: "*"
                Condition: {StringEquals: {"iam:AWSServiceName": spot.amazonaws.com}}
              - Effect: Allow  # To resolve the image id.
                Action: "ssm:GetParameters"
                Resource: {"Fn::Sub": "arn:${AWS::Partition}:ssm:*:*:parameter/aws/service/canonical/*"}
              - Effect: Allow
                Action: "s3:ListBucket"
                Resource: {"Fn::Sub": "arn:${AWS::Partition}:s3:::${Bucket}"}
              - Effect: Allow
                Action: ["s3:GetObject", "s3:PutObject", "s3:DeleteObject", "s3:AbortMultipartUpload"]
                Resource: {"Fn::Sub": "arn:${AWS::Partition}:s3:::${Bucket}/*"}

  HeadProfile:
    Type: AWS::IAM::InstanceProfile
    Properties:
      InstanceProfileName: mlcc-ray-head
      Roles: [{Ref: HeadRole}]
