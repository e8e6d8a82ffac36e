//! A formula's text as tokens, each with its place.

use super::Operator;

#[derive(Clone, Debug, PartialEq)]
pub enum Token {
    Number(f64),
    Name(String),
    Operator(Operator),
    /// With the bracket that must close it.
    Open(char),
    Close(char),
    Equals,
    End,
}

/// What is wrong, and the index of the character where.
pub struct Fault(pub usize, pub String);

/// Ends with [`Token::End`].
pub fn tokens(text: &[char]) -> Result<Vec<(usize, Token)>, Fault> {
    let (mut tokens, mut at) = (Vec::new(), 0);
    let run = |from: usize, belongs: fn(char) -> bool| {
        from + text[from..].iter().take_while(|letter| belongs(**letter)).count()
    };
    while let Some(&letter) = text.get(at) {
        let mut end = at + 1;
        let token = match letter {
            _ if letter.is_whitespace() => {
                at = end;
                continue;
            }
            '*' if text.get(end) == Some(&'*') => {
                end += 1;
                Token::Operator(Operator::Power)
            }
            '^' => Token::Operator(Operator::Power),
            '+' => Token::Operator(Operator::Add),
            '-' | '−' => Token::Operator(Operator::Subtract),
            '*' | '×' | '·' => Token::Operator(Operator::Multiply),
            '/' => Token::Operator(Operator::Divide),
            '=' | '~' => Token::Equals,
            '(' => Token::Open(')'),
            '[' => Token::Open(']'),
            ')' | ']' => Token::Close(letter),
            'π' => Token::Name("pi".into()),
            '"' | '\'' | '`' => {
                end += 1 + text[end..]
                    .iter()
                    .position(|other| *other == letter)
                    .ok_or_else(|| Fault(at, "this quote is never closed".into()))?;
                match text[at + 1..end - 1].iter().collect::<String>().trim() {
                    "" => return Err(Fault(at, "this name is empty".into())),
                    name => Token::Name(name.to_owned()),
                }
            }
            '0'..='9' | '.' => {
                end = run(at, |letter| letter.is_ascii_digit() || letter == '.');
                if let ['e' | 'E', '+' | '-', '0'..='9', ..] | ['e' | 'E', '0'..='9', ..] =
                    text[end..]
                {
                    end = run(end + 2, |letter| letter.is_ascii_digit());
                }
                let number = text[at..end]
                    .iter()
                    .collect::<String>()
                    .parse::<f64>()
                    .ok()
                    .filter(|number| number.is_finite());
                Token::Number(
                    number.ok_or_else(|| Fault(at, "this is not a finite number".into()))?,
                )
            }
            _ if letter.is_alphabetic() || letter == '_' => {
                // Not superscripts: `x²` would silently become a parameter.
                end = run(at, |letter| {
                    letter.is_alphabetic() || matches!(letter, '0'..='9' | '₀'..='₉' | '_' | '.')
                });
                Token::Name(text[at..end].iter().collect())
            }
            ',' => {
                return Err(Fault(
                    at,
                    "unexpected comma: functions take one argument, and decimals take a point"
                        .into(),
                ));
            }
            _ => {
                return Err(Fault(
                    at,
                    format!("unexpected {letter:?}: put a name that has it in quotes"),
                ));
            }
        };
        tokens.push((at, token));
        at = end;
    }
    tokens.push((text.len(), Token::End));
    Ok(tokens)
}
