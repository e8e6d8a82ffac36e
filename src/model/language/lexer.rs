//! A model's text as tokens, each with its place.

use crate::model::graph::Binary;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Token {
    Number(f64),
    Name(String),
    /// A name, or in a comparison with a column, text.
    Quoted(String),
    Operator(Binary),
    /// With the bracket that must close it.
    Open(char),
    Close(char),
    Comma,
    Equals,
    Defines,
    /// `+=`
    Adds,
    Colon,
    Semicolon,
    End,
}

#[derive(Clone, Debug)]
pub(super) struct Placed {
    pub token: Token,
    /// The index of its first character.
    pub at: usize,
    pub starts_line: bool,
}

/// What is wrong, and the index of the character where.
pub(super) struct SyntaxError(pub usize, pub String);

fn pair(letters: &[char]) -> Option<Token> {
    Some(match letters {
        ['*', '*', ..] => Token::Operator(Binary::Power),
        ['<', '=', ..] => Token::Operator(Binary::AtMost),
        ['>', '=', ..] => Token::Operator(Binary::AtLeast),
        ['=', '=', ..] => Token::Operator(Binary::Equal),
        ['!', '=', ..] => Token::Operator(Binary::Unequal),
        [':', '=', ..] => Token::Defines,
        ['+', '=', ..] => Token::Adds,
        _ => return None,
    })
}

fn single(letter: char) -> Option<Token> {
    Some(match letter {
        '^' => Token::Operator(Binary::Power),
        '+' => Token::Operator(Binary::Add),
        '-' | '−' => Token::Operator(Binary::Subtract),
        '*' | '×' | '·' => Token::Operator(Binary::Multiply),
        '/' => Token::Operator(Binary::Divide),
        '<' => Token::Operator(Binary::Less),
        '>' => Token::Operator(Binary::Greater),
        '≤' => Token::Operator(Binary::AtMost),
        '≥' => Token::Operator(Binary::AtLeast),
        '=' | '~' => Token::Equals,
        '(' => Token::Open(')'),
        '[' => Token::Open(']'),
        ')' | ']' => Token::Close(letter),
        ',' => Token::Comma,
        ';' => Token::Semicolon,
        ':' => Token::Colon,
        'π' => Token::Name("pi".into()),
        _ => return None,
    })
}

/// Where the letters from `from` on stop belonging.
fn run(text: &[char], from: usize, belongs: impl Fn(char) -> bool) -> usize {
    from + text[from..].iter().take_while(|letter| belongs(**letter)).count()
}

/// The token at `at`, and where it ends.
fn token(text: &[char], at: usize) -> Result<(Token, usize), SyntaxError> {
    let word = |from: usize, end: usize| text[from..end].iter().collect::<String>();
    if let Some(found) =
        pair(&text[at..]).map(|it| (it, at + 2)).or(single(text[at]).map(|it| (it, at + 1)))
    {
        return Ok(found);
    }
    match text[at..] {
        [quote @ ('"' | '\'' | '`'), ..] => {
            let end = run(text, at + 1, |letter| letter != quote);
            let name = word(at + 1, end).replace(char::is_whitespace, " ");
            match name.trim() {
                _ if end == text.len() => Err(SyntaxError(at, "this quote is never closed".into())),
                "" => Err(SyntaxError(at, "this name is empty".into())),
                name => Ok((Token::Quoted(name.to_owned()), end + 1)),
            }
        }
        ['0'..='9' | '.', ..] => {
            let mut end = run(text, at, |letter| letter.is_ascii_digit() || letter == '.');
            if let ['e' | 'E', '+' | '-', '0'..='9', ..] | ['e' | 'E', '0'..='9', ..] = text[end..]
            {
                end = run(text, end + 2, |letter| letter.is_ascii_digit());
            }
            let number = word(at, end).parse::<f64>().ok().filter(|number| number.is_finite());
            let number =
                number.ok_or_else(|| SyntaxError(at, "this is not a finite number".into()))?;
            Ok((Token::Number(number), end))
        }
        ['$', '1'..='9', ..] => {
            let end = run(text, at + 1, |letter| letter.is_ascii_digit());
            Ok((Token::Name(word(at, end)), end))
        }
        ['$', ..] => Err(SyntaxError(
            at,
            "columns by position are $1, $2 and so on; in a shell, put them in single quotes"
                .into(),
        )),
        [letter, ..] if letter.is_alphabetic() || letter == '_' => {
            // Not superscripts: `x²` would silently become a parameter.
            let end = run(text, at, |letter| {
                letter.is_alphabetic() || matches!(letter, '0'..='9' | '₀'..='₉' | '_' | '.')
            });
            Ok((Token::Name(word(at, end)), end))
        }
        ['&' | '|' | '!', ..] => {
            Err(SyntaxError(at, format!("unexpected {:?}: write and, or, not", text[at])))
        }
        _ => Err(SyntaxError(
            at,
            format!("unexpected {:?}: put a name that has it in quotes", text[at]),
        )),
    }
}

/// Ends with [`Token::End`].
pub(super) fn tokens(text: &[char]) -> Result<Vec<Placed>, SyntaxError> {
    let (mut tokens, mut at, mut starts_line) = (Vec::new(), 0, false);
    let ends_line = |letter: char| matches!(letter, '\n' | '\r');
    while let Some(&letter) = text.get(at) {
        if letter == '#' {
            at = run(text, at, |letter| !ends_line(letter));
        } else if letter.is_whitespace() || letter == '\u{feff}' {
            (at, starts_line) = (at + 1, starts_line || ends_line(letter));
        } else {
            let (token, end) = token(text, at)?;
            tokens.push(Placed { token, at, starts_line });
            (at, starts_line) = (end, false);
        }
    }
    tokens.push(Placed { token: Token::End, at: text.len(), starts_line: false });
    Ok(tokens)
}
