"""Splits a text into what it wants to see and what it does not.

An image-text model cannot read a negation: to it, "without the dog" is mostly about a dog. The two parts are therefore
embedded apart. The patterns of all languages are tried on every text, as a few words do not tell their language.
"""

import re
import unicodedata
from difflib import get_close_matches
from typing import NamedTuple

# The placeholders of the patterns below. Each that names a thing captures it as unwanted.
_STOP = ",.;:!?、。،؛।"
_JOINING = (
    "but|and (?:then |just |only )?(?:show|make|put|have|use|add|keep|leave|give|let|with|in|on|at)|show|make|put|use"
    "|add|keep|leaving|keeping|just|only|so|please|aber|sondern|mais|pero|sino|но|а|لكن"
)
_PLACEHOLDERS = {
    # A thing that runs to the end of its clause.
    "<rest>": rf"([^{_STOP}]{{1,120}}?)(?=$|[{_STOP}]| (?:{_JOINING})\b)",
    # A thing that the pattern's next word ends.
    "<thing>": rf"([^{_STOP}]{{1,120}}?)",
    # Where a clause begins. Only there is a verb an order: "a man removes his hat" takes nothing away.
    "<clause>": rf"(?:^|(?<=[{_STOP}])|\b(?:and|but|then|just|please|you|to|und|aber|bitte|mais|pero|но|и) ) ?",
    # Up to three words before a postposition, not reaching back past another one.
    "<words>": rf"((?:(?!(?:में|पर|से|लेकिन|ama) )[^ {_STOP}]+ ){{1,3}}?)",
}

_NEGATIONS = (
    # English
    r"\b(?:instead of|rather than|in place of|as opposed to|(?:with ?out|w/o|minus|sans)(?: any)?) <rest>",
    r"\b(?:with |and |but )?(?:no longer|no more|(?:do not|don't|dont) (?:want|show|include)|no) <rest>",
    r"(?:^|(?<=[,.;]) |\b(?:and|but) )not <rest>",
    r"\b(?:with )?(?:nobody|no one|no-one)\b(?P<people>)(?: (?:in it|in sight|around|there))?",
    # German, French, Spanish, Portuguese, Italian, Dutch, Swedish, Polish and Indonesian
    r"\b(?:ohne|(?:an)?statt|anstelle(?: von)?|kein(?:e[mnrs]?)?|nicht(?: mehr)?) <rest>",
    r"\b(?:au lieu|à la place|plutôt qu\w?|pas) ?(?:d'|(?:de|du|des) )?(?<=[ '])<rest>",
    r"\b(?:sin|en (?:vez|lugar) del?|sem|(?:em vez|ao invés|no lugar) d[eoa]s?|senza|invece d\w+|al posto d\w+) <rest>",
    r"\b(?:zonder|in plaats van|geen|istället för|bez|zamiast|tanpa) <rest>",
    # Russian, Ukrainian and Arabic
    r"\b(?:без|вместо|замість|а не|не) <rest>",
    r"\bو?(?:بدون|من دون|دون|بلا|من غير|بدل\S* (?:من|عن)|بدل|عوض\S* عن|ليس) <rest>",
    # Chinese
    r"(?:而不是|而非|不是|不要有?|没有|沒有|不带|不含)([^,.;:!?、。]{1,40}?)(?=$|[,.;:!?、。的]|而是|要)",
    # Japanese, Korean, Hindi and Turkish name the thing first.
    r"<thing>(?:の代わりに?|のかわりに?|ではなくて?|じゃなくて?|は?(?:なし|無し|抜き)[でのに]?|[がの]い?ない)",
    r"<thing> ?(?:대신에?|말고|없이|없는|빼고|[이가] 아니라)",
    r"<words>(?:क[ेी] )?(?:बिना|बगैर|बजाय|जगह|बदले|नहीं|yerine|olmadan|olmasın|değil)(?![^ ,.।])",
    r"(?<![^ ])बिना <thing>(?: के(?![^ ])|$)",
)

# Orders make sense only beside a source. In a search by text alone, these verbs describe what happens.
_ORDERS = (
    r"\bnot <rest>",
    r"<clause>(?:replace|swap(?: out)?|trade|exchange|switch(?: out)?) (?!(?:with|for|by|to)\b)"
    r"<thing> (?:with|for|by|to)\b",
    r"<clause>(?:change|turn|transform|convert) (?!(?:to|into)\b|[^,.;]{0,60}colou?r\b)<thing> (?:to|into)\b",
    r"(?:^|(?<=[,.;]))<thing> (?:is|are|be|gets?) (?:replaced|swapped) (?:with|for|by)\b",
    r"<clause>(?:take|cut|leave|edit|crop) (?!out\b)<thing> (?:out|away|off)(?: of (?:it|the \w+))?"
    r"(?=$|[,.;!?]| and\b)",
    r"<clause>(?:remove|delete|erase|omit|exclude|eliminate|hide|drop|lose|ditch|skip|get rid of|do away with"
    r"|(?:take|cut|leave|edit|crop) (?:out|away|off)) <rest>",
    r"(?:\bwith |^|(?<=[,.;]))<thing> (?:(?:is|are|should be) )?(?:removed|gone|left out|taken out)\b",
    r"<clause>(?:ersetze|tausche|remplacez?|reemplaza|cambia|sustituye|substitua|troque|sostituisci|замени(?:те|ть)?)"
    r" <thing> (?:durch|gegen|par|por|con|на)\b",
    r"<clause>(?:entfernen?|lösche|enl[èe]ve[rz]?|retire[rz]?|supprime[rz]?|quit[ae]r?|eliminar?|remova|togli|rimuovi"
    r"|verwijder|usuń|убери(?:те)?|убрать|удали(?:те|ть)?|احذف|أزل|ازل|إزالة) <rest>",
    r"(?:^|(?<=[,.;]))(?:lass |nimm )?<thing> (?:entfernen|weglassen|weg|raus)(?=$|[,.;!])",
    r"[把将將]<thing>(?:换成|換成|改成|变成|替换为|替换成|去掉|删掉|删除|拿掉|移除)",
    r"(?:去掉|去除|删掉|删除|拿掉|移除)([^,.;:!?、。]{1,40})",
    r"<thing>を(?:消して|除いて|削除して|取り除いて|なくして)",
    r"<words>(?:को )?हटा\S*(?: (?:दो|दें|दीजिए))?",
)

# Words that speak of the search, and not of the picture.
_FILLER = re.compile(
    r"\b(?:(?:the )?same(?: (?:thing|one|clip|video|shot|scene))?(?= ?,| but\b| ?$)"
    r"|(?:could|can|may) (?:i|you|we) (?:get|have|see)"
    r"|i(?:'d| would) like(?: to see)?|i (?:want|need)(?: to (?:be|see))?|show me|give me|find me"
    r"|(?:make|change|turn|move|take|put|have|switch|set) (?:it|this|that|them|him|her)(?: (?:to|into))?"
    r"|(?:change|turn|switch|move) (?:to|into)|should(?: be)?|instead|this time|please|now|but)\b"
    r"|^(?:make|show|add|put|have|use)\b"
)
_ENDS = re.compile(rf"^(?:[ {_STOP}]|(?:and|with|it|this)\b(?=$|[ {_STOP}]))+|(?:[ {_STOP}]|\b(?:and|with)\b)+$")
# What is left of "I want the same, but without the dog" asks for nothing, and must not be searched for.
_SAYS_NOTHING = re.compile(
    rf"(?:[ {_STOP}]|\b(?:i|we|a|the|it|this|that|there|is|are|be|to|of|from|like|with|and|just|only|same|one|thing"
    r"|version|clip|video|shot|scene|frame|picture|das(?:selbe)?|gleiche|aber|nur|bitte|la|le|même|chose|pareil|mais"
    r"|lo|mismo|igual|pero|por|favor|o|mesmo|mas|stesso|ma|то|же|самое|но|только|نفس|الشيء|و?لكن)\b"
    r"|一样的?|同样的?|但是?|请|同じで?|でも|ください|वही|लेकिन)*+"
)
_KEYWORDS = ("without", "instead", "remove", "replace")
# Of a long text, only these characters are parsed. The model reads about 300, and the whole process waits while a
# pattern is matched, even in another thread. The end is kept because a negation often stands there.
_HEAD, _TAIL = 700, 300


def _compiled(patterns: tuple[str, ...]) -> list[re.Pattern[str]]:
    return [re.compile(re.sub(r"(?<!P)<\w+>", lambda found: _PLACEHOLDERS[found[0]], it)) for it in patterns]


_FOR_TEXT, _FOR_EDIT = _compiled(_NEGATIONS), _compiled(_ORDERS + _NEGATIONS)


class Edit(NamedTuple):
    wanted: str
    unwanted: str


def parse(text: str, *, has_source: bool) -> Edit:
    """`Replace the cat with a dog` wants `a dog`, and does not want `the cat`. At least one part is not empty."""
    whole = " ".join(unicodedata.normalize("NFKC", text).lower().replace("’", "'").split())
    if len(whole) > _HEAD + _TAIL:
        whole = f"{whole[:_HEAD]}. {whole[-_TAIL:]}"
    unwanted: list[str] = []

    def take(found: re.Match[str]) -> str:
        unwanted.append("people" if found.lastgroup == "people" else _trimmed(found[1]))
        return ", "

    wanted = re.sub(r"\b[a-z]{5,8}\b", _respelt, whole)
    for pattern in _FOR_EDIT if has_source else _FOR_TEXT:
        wanted = pattern.sub(take, wanted)
    if not unwanted and not has_source:
        return Edit(whole, "")
    wanted = _trimmed(_FILLER.sub(" ", wanted))
    edit = Edit("" if _SAYS_NOTHING.fullmatch(wanted) else wanted, ", ".join(filter(None, unwanted)))
    return edit if any(edit) else Edit(whole, "")


def _respelt(word: re.Match[str]) -> str:
    """Corrects a misspelt keyword, such as "insted", which would otherwise turn the edit into its opposite."""
    close = get_close_matches(word[0], _KEYWORDS, 1, cutoff=0.85)
    return close[0] if close and not word[0].startswith(close[0]) else word[0]


def _trimmed(text: str) -> str:
    return _ENDS.sub("", re.sub(r" ?,(?: ?,)*", ",", " ".join(text.split())))
