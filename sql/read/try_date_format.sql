SELECT try_strptime('', {{ pattern | literal }})
