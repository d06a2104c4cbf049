//! Turns tokens into declarations. Namespaces and annotations are checked and dropped: they direct
//! code generators, and change nothing on the wire.

use super::lexer::{Token, tokens};
use super::{Fault, MAX_NESTING};
use crate::Name;
use crate::thrift::StructKind;
use crate::thrift::literal::Literal;

type Result<T> = std::result::Result<T, Fault>;

#[derive(Default)]
pub(super) struct Document {
    pub includes: Vec<(String, usize)>,
    pub declarations: Vec<(Ident, Declaration)>,
}

/// A name, and the line that it stands on.
#[derive(Clone)]
pub(super) struct Ident(pub Name, pub usize);

pub(super) enum Declaration {
    Typedef(TypeName),
    Constant(TypeName, Literal),
    Enum(Vec<(Ident, Option<i64>)>),
    Struct(StructKind, Vec<Field>),
    Service(Option<Ident>, Vec<Function>),
}

/// A type as it is written, with what stands in its angle brackets.
pub(super) struct TypeName(pub Ident, pub Vec<TypeName>);

pub(super) struct Field {
    pub id: Option<i64>,
    pub required: bool,
    pub ty: TypeName,
    pub name: Ident,
    pub default: Option<Literal>,
}

pub(super) struct Function {
    pub oneway: bool,
    pub returns: Option<TypeName>,
    pub name: Ident,
    pub args: Vec<Field>,
    pub throws: Vec<Field>,
}

pub(super) fn parse(text: &str) -> Result<Document> {
    let mut parser = Parser { tokens: tokens(text)?, at: 0 };
    let mut document = Document::default();
    while *parser.peek() != Token::End {
        parser.top_level(&mut document)?;
        parser.end_of_item()?;
    }
    Ok(document)
}

struct Parser<'a> {
    tokens: Vec<(Token<'a>, usize)>,
    at: usize,
}

impl<'a> Parser<'a> {
    fn top_level(&mut self, document: &mut Document) -> Result<()> {
        let (line, keyword) =
            (self.line(), if let Token::Word(word) = self.peek() { *word } else { "" });
        self.at += 1;
        let declaration = match keyword {
            "include" => {
                return self
                    .text("a file's name in quotes")
                    .map(|path| document.includes.push((path, line)));
            }
            "cpp_include" => return self.text("a file's name in quotes").map(drop),
            "namespace" => {
                if !self.symbol('*') {
                    self.ident("a language")?;
                }
                return self
                    .ident("a namespace")
                    .map(drop)
                    .or_else(|_| self.text("a namespace").map(drop));
            }
            "typedef" => {
                let ty = self.type_name(0)?;
                (self.name()?, Declaration::Typedef(ty))
            }
            "const" => {
                let (ty, name) = (self.type_name(0)?, self.name()?);
                self.expect('=')?;
                (name, Declaration::Constant(ty, self.literal(0)?))
            }
            "enum" => (self.name()?, Declaration::Enum(self.sequence('{', '}', Self::member)?)),
            "struct" => self.structure(StructKind::Struct)?,
            "union" => self.structure(StructKind::Union)?,
            "exception" => self.structure(StructKind::Exception)?,
            "service" => {
                let name = self.name()?;
                let parent = self.word("extends").then(|| self.ident("a service")).transpose()?;
                (name, Declaration::Service(parent, self.sequence('{', '}', Self::function)?))
            }
            _ => {
                self.at -= 1;
                return self.unexpected(
                    "include, namespace, typedef, const, enum, struct, union, exception or service",
                );
            }
        };
        document.declarations.push(declaration);
        Ok(())
    }

    fn structure(&mut self, kind: StructKind) -> Result<(Ident, Declaration)> {
        let name = self.name()?;
        self.word("xsd_all");
        Ok((name, Declaration::Struct(kind, self.sequence('{', '}', Self::field)?)))
    }

    fn member(&mut self) -> Result<(Ident, Option<i64>)> {
        let name = self.name()?;
        if !self.symbol('=') {
            return Ok((name, None));
        }
        self.int().map_or_else(|| self.unexpected("an integer"), |value| Ok((name, Some(value))))
    }

    fn function(&mut self) -> Result<Function> {
        let oneway = self.word("oneway");
        let returns = (!self.word("void")).then(|| self.type_name(0)).transpose()?;
        let (name, args) = (self.name()?, self.sequence('(', ')', Self::field)?);
        let throws =
            if self.word("throws") { self.sequence('(', ')', Self::field)? } else { Vec::new() };
        Ok(Function { oneway, returns, name, args, throws })
    }

    fn field(&mut self) -> Result<Field> {
        let id = self.int();
        id.map_or(Ok(()), |_| self.expect(':'))?;
        let required = !self.word("optional") && self.word("required");
        let ty = self.type_name(0)?;
        // C++'s mark of a reference.
        self.symbol('&');
        let name = self.name()?;
        let default = self.symbol('=').then(|| self.literal(0)).transpose()?;
        while self.word("xsd_optional") || self.word("xsd_nillable") {}
        Ok(Field { id, required, ty, name, default })
    }

    fn type_name(&mut self, depth: usize) -> Result<TypeName> {
        self.check_nesting(depth)?;
        let (name, mut parameters) = (self.ident("a type")?, Vec::new());
        if matches!(name.0.as_str(), "list" | "set" | "map") {
            self.cpp_type()?;
            self.expect('<')?;
            parameters.push(self.type_name(depth + 1)?);
            if name.0 == "map" {
                self.expect(',')?;
                parameters.push(self.type_name(depth + 1)?);
            }
            self.expect('>')?;
            self.cpp_type()?;
        }
        // `get(1: …)` after a type would be a method whose return type was left out.
        if !matches!(self.tokens.get(self.at + 1), Some((Token::Int(_), _))) {
            self.annotations()?;
        }
        Ok(TypeName(name, parameters))
    }

    fn cpp_type(&mut self) -> Result<()> {
        self.word("cpp_type").then(|| self.text("a C++ type in quotes")).transpose().map(drop)
    }

    fn literal(&mut self, depth: usize) -> Result<Literal> {
        self.check_nesting(depth)?;
        let literal = match self.peek().clone() {
            Token::Symbol('[') => {
                return self
                    .sequence('[', ']', |parser| parser.literal(depth + 1))
                    .map(Literal::List);
            }
            Token::Symbol('{') => {
                let entries = self.sequence('{', '}', |parser| {
                    let key = parser.literal(depth + 1)?;
                    parser.expect(':')?;
                    Ok([key, parser.literal(depth + 1)?])
                })?;
                return Ok(Literal::Map(entries.into_flattened()));
            }
            Token::Int(value) => Literal::Int(value),
            Token::Double(value) => Literal::Double(value),
            Token::Text(text) if text.contains('\u{fffd}') => {
                return Err(Fault(
                    self.line(),
                    "this string is not UTF-8; save the file as UTF-8".into(),
                ));
            }
            Token::Text(text) => Literal::Text(text),
            Token::Word(word @ ("true" | "false")) => Literal::Int((word == "true").into()),
            Token::Word(name) => Literal::Reference(name.into(), self.line()),
            _ => return self.unexpected("a value"),
        };
        self.at += 1;
        Ok(literal)
    }

    fn sequence<T>(
        &mut self,
        open: char,
        close: char,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let (line, mut items) = (self.line(), Vec::new());
        self.expect(open)?;
        while !self.symbol(close) {
            if *self.peek() == Token::End {
                return Err(Fault(line, format!("this `{open}` has no `{close}`")));
            }
            items.push(item(self)?);
            self.end_of_item()?;
        }
        Ok(items)
    }

    fn end_of_item(&mut self) -> Result<()> {
        self.annotations()?;
        _ = self.symbol(',') || self.symbol(';');
        Ok(())
    }

    fn annotations(&mut self) -> Result<()> {
        if self.symbol('(') {
            while !self.symbol(')') {
                self.ident("an annotation or `)`")?;
                if self.symbol('=') && self.int().is_none() {
                    self.text("the annotation's value in quotes")?;
                }
                _ = self.symbol(',') || self.symbol(';');
            }
        }
        Ok(())
    }

    /// The name of something being declared.
    fn name(&mut self) -> Result<Ident> {
        match self.peek() {
            Token::Word(word) if word.contains(['.', '-']) => {
                self.unexpected("a name of letters, digits and `_`")
            }
            _ => self.ident("a name"),
        }
    }

    fn ident(&mut self, what: &str) -> Result<Ident> {
        let (Token::Word(word), line) = self.tokens[self.at] else { return self.unexpected(what) };
        self.at += 1;
        Ok(Ident(word.into(), line))
    }

    fn text(&mut self, what: &str) -> Result<String> {
        let Token::Text(text) = self.peek().clone() else { return self.unexpected(what) };
        self.at += 1;
        Ok(text)
    }

    fn int(&mut self) -> Option<i64> {
        let Token::Int(value) = *self.peek() else { return None };
        self.at += 1;
        Some(value)
    }

    fn word(&mut self, word: &'a str) -> bool {
        self.take(&Token::Word(word))
    }

    fn symbol(&mut self, symbol: char) -> bool {
        self.take(&Token::Symbol(symbol))
    }

    fn take(&mut self, token: &Token<'a>) -> bool {
        let found = self.peek() == token;
        self.at += usize::from(found);
        found
    }

    fn expect(&mut self, symbol: char) -> Result<()> {
        if self.symbol(symbol) { Ok(()) } else { self.unexpected(&format!("`{symbol}`")) }
    }

    fn unexpected<T>(&self, expected: &str) -> Result<T> {
        Err(Fault(self.line(), format!("expected {expected}, not {}", self.peek())))
    }

    fn check_nesting(&self, depth: usize) -> Result<()> {
        if depth < MAX_NESTING {
            Ok(())
        } else {
            Err(Fault(self.line(), format!("this nests deeper than {MAX_NESTING}")))
        }
    }

    fn peek(&self) -> &Token<'a> {
        &self.tokens[self.at].0
    }

    fn line(&self) -> usize {
        self.tokens[self.at].1
    }
}
